# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sandboxtemplates.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: SandboxTemplate
    listKind: SandboxTemplateList
    singular: sandboxtemplate
    plural: sandboxtemplates
    shortNames:
    - sgt
    categories:
    - sandgate
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Sandboxes
      type: integer
      jsonPath: .status.sandboxes
    - name: Idle
      type: integer
      jsonPath: .status.idle
    - name: Paths
      type: string
      jsonPath: .spec.volumeMounts[*].mountPath
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        description: The containers of a sandbox, and the paths at which it may mount Drives.
        type: object
        x-kubernetes-preserve-unknown-fields: true
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            description: A Sandbox keeps this as it was at its creation, except for `acls` and `hosts`.
            type: object
            properties:
              workspaces:
                description: The containers of the pod. The default is one named `dev`, on the chart's workspace
                  image.
                type: array
                minItems: 1
                maxItems: 8
                items:
                  type: object
                  required:
                  - name
                  properties:
                    name:
                      description: The container's name, for `kubectl exec -c`.
                      type: string
                    image:
                      description: Any image, with or without a shell. The default is the chart's workspace image.
                      type: string
                    command:
                      description: Runs after setup, and again whenever it exits. The default is to stay idle.
                      type: array
                      items:
                        type: string
                    env:
                      description: Environment variables. A Sandbox's own `env` overrides them.
                      type: array
                      items:
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: The variable's name.
                            type: string
                          value:
                            description: Its literal value. Nothing in it is expanded.
                            type: string
                            default: ''
                        x-kubernetes-preserve-unknown-fields: true
                    resources:
                      description: CPU, memory and other resources.
                      type: object
                      properties:
                        requests:
                          description: What the container is guaranteed, as in a pod.
                          type: object
                          additionalProperties:
                            x-kubernetes-preserve-unknown-fields: true
                        limits:
                          description: The most that it may use, as in a pod.
                          type: object
                          additionalProperties:
                            x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                    runAsUser:
                      description: The user and group id. The default is the image's user.
                      type: integer
                      minimum: 0
                      maximum: 2147483647
                    readOnlyRoot:
                      description: Make everything outside the declared paths read-only.
                      type: boolean
                      default: false
                    ports:
                      description: The ports that the workspace serves.
                      type: array
                      items:
                        type: object
                        required:
                        - containerPort
                        properties:
                          containerPort:
                            description: The port's number.
                            type: integer
                            minimum: 1
                            maximum: 65535
                          name:
                            description: A name that Services can refer to.
                            type: string
                          protocol:
                            description: '`TCP`, `UDP` or `SCTP`.'
                            type: string
                            enum:
                            - TCP
                            - UDP
                            - SCTP
                            default: TCP
                        x-kubernetes-preserve-unknown-fields: true
                    system:
                      description: What is put into the container before it starts work.
                      type: object
                      properties:
                        files:
                          description: Written before setup runs, and owned by the workspace's user. An executable
                            /etc/sandbox.d/setup runs before `command`, and /etc/sandbox.d/teardown runs on deletion.
                          type: array
                          items:
                            type: object
                            required:
                            - path
                            properties:
                              path:
                                description: Where the file goes. Missing directories are made.
                                type: string
                              content:
                                description: The file's text.
                                type: string
                                default: ''
                              mode:
                                description: 'Permission bits: octal digits in quotes, such as "0755", or the number
                                  that they stand for.'
                                default: '0644'
                                x-kubernetes-int-or-string: true
                            x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                    restriction:
                      description: Start with the admin-only secrets, and let only admins in.
                      type: object
                      required:
                      - lifetime
                      nullable: true
                      properties:
                        lifetime:
                          description: '`STARTUP` ends with `sandgate restriction disable`, inside or by an admin.
                            `ALWAYS` never does.'
                          type: string
                          enum:
                          - STARTUP
                          - ALWAYS
                      x-kubernetes-preserve-unknown-fields: true
                    lockdown:
                      description: Limit the workload's secrets and network. It begins when a `STARTUP` restriction
                        ends, and cannot go with an `ALWAYS` one.
                      type: object
                      nullable: true
                      properties:
                        accessibleSecrets:
                          description: Globs for the secrets that it keeps, such as `npm-*` or `owner/github`. The
                            default is none.
                          type: array
                          items:
                            type: string
                        allowIdentityToken:
                          description: Whether it keeps the identity token.
                          type: boolean
                          default: false
                        egress:
                          description: 'What it may connect to, besides localhost. Absent: anything. `{}`: nothing.'
                          type: object
                          nullable: true
                          properties:
                            hosts:
                              description: The hosts that may be reached by name. Edits reach running Sandboxes,
                                and removing it allows none.
                              type: array
                              maxItems: 256
                              items:
                                type: object
                                required:
                                - name
                                properties:
                                  name:
                                    description: A name, or `*.example.com` for all beneath one. The most specific
                                      entry that matches decides.
                                    type: string
                                  ports:
                                    description: Its TCP ports. The default is 80 and 443.
                                    type: array
                                    minItems: 1
                                    maxItems: 256
                                    items:
                                      type: integer
                                      minimum: 1
                                      maximum: 65535
                                  private:
                                    description: Allow it to resolve to a loopback, link-local or private address,
                                      as a Service's name does.
                                    type: boolean
                                    default: false
                                  requests:
                                    description: 'The HTTP requests that are allowed. Absent: any.'
                                    type: array
                                    nullable: true
                                    maxItems: 64
                                    items:
                                      type: object
                                      properties:
                                        methods:
                                          description: 'Such as `GET` and `POST`. Absent: any.'
                                          type: array
                                          nullable: true
                                          minItems: 1
                                          maxItems: 32
                                          items:
                                            type: string
                                        path:
                                          description: 'A glob as in a path rule, on the decoded path without its
                                            query. Absent: any.'
                                          type: string
                                          nullable: true
                                      x-kubernetes-preserve-unknown-fields: true
                                  credential:
                                    description: A header that is added on the way out, over TLS. Only an admin
                                      may write a template that has one.
                                    type: object
                                    required:
                                    - secret
                                    properties:
                                      secret:
                                        description: 'A Secret in the namespace with the label `sandgate.dev/secret:
                                          egress`.'
                                        type: string
                                      key:
                                        description: Which of its keys. The default is `value`, or its only one.
                                        type: string
                                      header:
                                        description: The header to set. One that the program sent is replaced.
                                        type: string
                                        default: Authorization
                                      format:
                                        description: The header's value, with `{}` for the Secret's, such as `Bearer
                                          {}`.
                                        type: string
                                        default: '{}'
                                    x-kubernetes-preserve-unknown-fields: true
                                x-kubernetes-preserve-unknown-fields: true
                            cidrs:
                              description: 'The networks that may be reached. Absent while `ports` is given: any.'
                              type: array
                              maxItems: 256
                              items:
                                type: string
                            ports:
                              description: 'The ports that may be reached in `cidrs`. Absent while `cidrs` is given:
                                any.'
                              type: array
                              maxItems: 256
                              items:
                                type: integer
                                minimum: 1
                                maximum: 65535
                          x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
              volumeMounts:
                description: The paths at which a Sandbox may mount Drives.
                type: array
                maxItems: 32
                items:
                  type: object
                  required:
                  - name
                  - mountPath
                  properties:
                    name:
                      description: Unique in the template.
                      type: string
                    mountPath:
                      description: Absolute and clean. It may not overlap another mount path or a reserved one.
                      type: string
                    readOnly:
                      description: A Drive here is only read. With no Drive, the path is still an empty writable
                        directory.
                      type: boolean
                      default: false
                    acls:
                      description: Path rules for every Sandbox of this template. Edits reach running Sandboxes.
                      type: array
                      nullable: true
                      maxItems: 256
                      items:
                        type: object
                        required:
                        - path
                        - access
                        properties:
                          path:
                            description: 'A glob on the absolute path as the sandbox sees it: `*`, `?`, `[a-z]`,
                              `**` and `\`.'
                            type: string
                          access:
                            description: '`rw`, `ro`, `deny`, or `hidden`: a deny under which names look absent.
                              A deny always wins; otherwise the most specific match does.'
                            type: string
                            enum:
                            - rw
                            - ro
                            - deny
                            - hidden
                          except:
                            description: 'For `deny` and `hidden`: globs for what it does not cover. Other rules
                              decide those.'
                            type: array
                            maxItems: 256
                            items:
                              type: string
                        x-kubernetes-preserve-unknown-fields: true
                    workspaces:
                      description: The workspaces that get this path. The default is all that have no `restriction`.
                      type: array
                      minItems: 1
                      items:
                        type: string
                  x-kubernetes-preserve-unknown-fields: true
              pod:
                description: Placement and other pod settings that grant no privilege.
                type: object
                properties:
                  labels:
                    description: The pod's labels. A key with a dot or a slash needs a prefix that the chart allows.
                    type: object
                    additionalProperties:
                      type: string
                  annotations:
                    description: The pod's annotations, under the same rule.
                    type: object
                    additionalProperties:
                      type: string
                  priorityClassName:
                    description: As in a pod, but none of the `system-` classes.
                    type: string
                  hostUsers:
                    description: '`false` gives the pod a user namespace, so that its root is nobody on the node.
                      It needs Linux 6.12.'
                    type: boolean
                  nodeSelector:
                    description: As in a pod.
                    type: object
                    additionalProperties:
                      type: string
                  affinity:
                    description: As in a pod.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  tolerations:
                    description: As in a pod.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  topologySpreadConstraints:
                    description: As in a pod.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  runtimeClassName:
                    description: As in a pod.
                    type: string
                  imagePullSecrets:
                    description: As in a pod.
                    type: array
                    items:
                      type: object
                      required:
                      - name
                      properties:
                        name:
                          description: A Secret in the Sandbox's namespace.
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                  terminationGracePeriodSeconds:
                    description: How long teardown may take, or an evicted pod's commands and checkpoint. The default
                      is 30.
                    type: integer
                    minimum: 1
                    maximum: 86400
                x-kubernetes-preserve-unknown-fields: true
              pool:
                description: Pods that wait for a Sandbox.
                type: object
                properties:
                  minIdle:
                    description: How many pods wait ready. A Sandbox takes one whatever its Drives, or starts cold
                      if there is none.
                    type: integer
                    default: 0
                    minimum: 0
                    maximum: 1000
                x-kubernetes-preserve-unknown-fields: true
              writeCache:
                description: Let the kernel gather small writes on the mounts. They are then journalled within half
                  a second, and not before each returns.
                type: boolean
            x-kubernetes-preserve-unknown-fields: true
            default: {}
          status:
            description: What the operator last saw.
            type: object
            properties:
              observedGeneration:
                description: The last generation of the spec that the operator has acted on.
                type: integer
                default: -1
              conditions:
                description: '`Ready`, `Reconciling` and `Stalled`, and others that depend on the kind.'
                type: array
                items:
                  type: object
                  required:
                  - type
                  - status
                  - reason
                  properties:
                    type:
                      description: What the condition is about.
                      type: string
                    status:
                      description: Whether it holds. `false` is only for `Ready`, on a paused Sandbox that Helm
                        or Flux has applied.
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                      - 'false'
                    reason:
                      description: A stable CamelCase word for why.
                      type: string
                    message:
                      description: The same for people, with the remedy.
                      type: string
                      default: ''
                    observedGeneration:
                      description: The generation of the spec that it describes.
                      type: integer
                      default: 0
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                      default: ''
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              sandboxes:
                description: How many Sandboxes were made from this template.
                type: integer
                default: 0
              idle:
                description: How many pods of the pool are ready to be claimed.
                type: integer
                default: 0
            default:
              observedGeneration: -1
