# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sandboxpolicies.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: SandboxPolicy
    listKind: SandboxPolicyList
    singular: sandboxpolicy
    plural: sandboxpolicies
    shortNames:
    - sgp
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
    - name: Default
      type: string
      jsonPath: .spec.defaultAccessMode
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        description: A namespace's defaults, limits and protected labels. It must be named `default`.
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
            description: It applies to each request as it is made.
            type: object
            properties:
              defaultAccessMode:
                description: The `access.mode` of a new Sandbox that states none.
                type: string
                enum:
                - Shared
                - Collaborated
                - Private
                default: Shared
              protectedLabels:
                description: 'Label keys that need the verb `use` on the resource `labels` named `key=value`: to
                  create a Sandbox with that label, to edit its `env`, `acls` or `egress`, and to enter it in Shared
                  mode.'
                type: array
                items:
                  type: string
              allowedTemplates:
                description: 'Globs for the templates with which a Sandbox may be created, resumed, restored or
                  upgraded. Absent: all. `default` is provided only if it is allowed.'
                type: array
                nullable: true
                maxItems: 256
                items:
                  type: string
              management:
                description: '`Owner`: only its owner or an admin may edit, pause or delete a Sandbox. The default
                  is `Anyone`.'
                type: string
                enum:
                - Owner
                - Anyone
                nullable: true
              limits:
                description: What may not grow past these. Nothing that is past one is paused or deleted.
                type: object
                nullable: true
                properties:
                  sandboxesPerOwner:
                    description: How many Sandboxes one person may own, paused ones included.
                    type: integer
                    nullable: true
                    minimum: 0
                    maximum: 1000000
                  runningPerOwner:
                    description: How many of those may be not paused.
                    type: integer
                    nullable: true
                    minimum: 0
                    maximum: 1000000
                  storage:
                    description: The most that the quotas of all Drives and drafts may add up to. Every new Drive
                      then needs one.
                    nullable: true
                    x-kubernetes-int-or-string: true
                x-kubernetes-preserve-unknown-fields: true
              defaults:
                description: What new objects get if they state nothing.
                type: object
                properties:
                  expiry:
                    description: For a new Sandbox that states none.
                    type: object
                    properties:
                      pauseWhenIdle:
                        description: Pause after this long with no command, connection or write, such as `30m`.
                          Its next use wakes it.
                        type: string
                      pauseAfter:
                        description: Set `paused` this long after each start or resume, such as `8h`.
                        type: string
                      deleteAfter:
                        description: Delete the Sandbox this long after its creation, such as `7d`. Its Drives stay.
                        type: string
                    x-kubernetes-preserve-unknown-fields: true
                  driveQuota:
                    description: For a new Drive that states none.
                    x-kubernetes-int-or-string: true
                  snapshotExpiry:
                    description: For a new DriveSnapshot or SandboxSnapshot that states none.
                    type: object
                    properties:
                      deleteAfter:
                        description: Delete the snapshot this long after its creation, such as `30d`.
                        type: string
                    x-kubernetes-preserve-unknown-fields: true
                x-kubernetes-preserve-unknown-fields: true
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
              reservations:
                description: Requests that were admitted under `limits`, and may not be stored yet.
                type: array
                items:
                  type: object
                  required:
                  - kind
                  - name
                  - uid
                  - generation
                  - expires
                  properties:
                    kind:
                      description: '`Sandbox` or `Drive`.'
                      type: string
                    name:
                      description: The object's name.
                      type: string
                    uid:
                      description: Its UID, or empty if it has none yet.
                      type: string
                    generation:
                      description: The generation that the request gives it.
                      type: integer
                    owner:
                      description: Whose Sandbox it is.
                      type: string
                      default: ''
                    running:
                      description: The Sandbox is not paused.
                      type: boolean
                      default: false
                    storage:
                      description: The Drive's quota.
                      type: integer
                      default: 0
                    expires:
                      description: When the request can no longer succeed, in seconds since 1970.
                      type: integer
            default:
              observedGeneration: -1
