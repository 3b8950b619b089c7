# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: drives.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: Drive
    listKind: DriveList
    singular: drive
    plural: drives
    shortNames:
    - sgd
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
    - name: Mode
      type: string
      jsonPath: .spec.accessMode
    - name: Writer
      type: string
      jsonPath: .status.writer.sandbox
    - name: Waiters
      type: integer
      jsonPath: .status.waiters
    - name: Quota
      type: string
      jsonPath: .spec.quota
    - name: Used
      type: integer
      jsonPath: .status.usedBytes
      priority: 1
    - name: Owner
      type: string
      jsonPath: .spec.owner
      priority: 1
    - name: Source
      type: string
      jsonPath: .status.draft.source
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
        description: A POSIX file system kept in object storage, with rules for which Sandboxes may mount it.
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
            description: Edits to `permissions` and `accessMode` apply to new mounts.
            type: object
            properties:
              accessMode:
                description: '`RWO`: one writer and any readers. `ROX`: readers only. `RWX`: never mounted.'
                type: string
                enum:
                - RWO
                - ROX
                - RWX
                default: RWO
              quota:
                description: The most that the Drive may hold, such as `20Gi`. Writing more gives EDQUOT.
                x-kubernetes-int-or-string: true
              durability:
                description: 'What `fsync` waits for: the node''s disk, or the store.'
                type: string
                enum:
                - Node
                - Store
                default: Node
              failoverAfter:
                description: How long the writer's node may be gone before the Drive goes to another.
                type: string
                default: 5m
              source:
                description: 'What the Drive starts as: exactly one of `snapshot`, `drive` and `deleted`. It inherits
                  that source''s owner and permissions, unless it states its own. This never changes.'
                type: object
                properties:
                  snapshot:
                    description: Fork this DriveSnapshot.
                    type: string
                  drive:
                    description: Fork this Drive as it is now. It may be in use.
                    type: string
                  deleted:
                    description: Bring this Drive back from the trash, under its old name or a new one.
                    type: string
                  deletion:
                    description: 'With `deleted`, if that name was deleted more than once: 1 is the latest, 2 the
                      one before.'
                    type: integer
                    minimum: 1
                x-kubernetes-preserve-unknown-fields: true
              restore:
                description: Roll back to a snapshot once there is no writer. The present state is snapshotted first.
                type: object
                required:
                - snapshot
                - token
                properties:
                  snapshot:
                    description: A DriveSnapshot of this Drive.
                    type: string
                  token:
                    description: Any text. The Drive is rolled back once each time that this changes.
                    type: string
                    minLength: 1
                    maxLength: 128
                x-kubernetes-preserve-unknown-fields: true
              permissions:
                description: The first rule that matches a Sandbox decides. With no rules, any Sandbox in the namespace
                  may mount. At most 3, unless the chart raises the limit.
                type: array
                maxItems: 32
                items:
                  type: object
                  required:
                  - labels
                  properties:
                    labels:
                      description: All of these must be in the Sandbox's identity.
                      type: object
                      minProperties: 1
                      additionalProperties:
                        type: string
                        nullable: true
                    mode:
                      description: '`read` or `read-write`. Absent or empty means `read-write`.'
                      type: string
                      enum:
                      - read
                      - read-write
                      - ''
                    path:
                      description: The folder that becomes the root of the mount. Absent or empty means `/`.
                      type: string
                  x-kubernetes-preserve-unknown-fields: true
              owner:
                description: Who, besides admins, may change the permissions of the Drive or delete it once it has
                  some. It is whoever created the Drive; naming someone else needs the verb `delegate`.
                type: string
                minLength: 1
                maxLength: 1024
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
              writer:
                description: The one Sandbox that may write.
                type: object
                required:
                - sandbox
                - uid
                properties:
                  sandbox:
                    description: The Sandbox's name.
                    type: string
                  uid:
                    description: The Sandbox's UID.
                    type: string
                  node:
                    description: The node that it runs on.
                    type: string
                  podUid:
                    description: The UID of its pod.
                    type: string
              readers:
                description: How many Sandboxes have it mounted for reading.
                type: integer
                default: 0
              waiters:
                description: How many Sandboxes wait to write.
                type: integer
                default: 0
              usedBytes:
                description: The size of the content, as its writer last reported it.
                type: integer
                default: 0
              unpublishedBytes:
                description: What has been written but is not yet in the store.
                type: integer
                default: 0
              lastNode:
                description: The node that mounted it last. Its cache has the data, so the next Sandbox prefers
                  it.
                type: string
              store:
                description: Where the data is.
                type: string
              restored:
                description: The token of the last restore.
                type: string
              beforeRestore:
                description: The DriveSnapshot of the state that it replaced.
                type: string
              draft:
                description: It is there if the Drive is a Sandbox's draft.
                type: object
                required:
                - source
                - sandbox
                - path
                properties:
                  source:
                    description: The Drive that this is a draft of.
                    type: string
                  sandbox:
                    description: The only Sandbox that mounts it.
                    type: string
                  path:
                    description: The folder that it shows.
                    type: string
                  deletesAt:
                    description: When it goes if it has not been merged, once that Sandbox has gone.
                    type: string
              verification:
                description: The last check of all the data, asked for by the annotation sandgate.dev/verify.
                type: object
                required:
                - token
                - files
                - bytes
                - faults
                properties:
                  token:
                    description: The value of the annotation that asked for the check.
                    type: string
                  files:
                    description: How many files were read.
                    type: integer
                  bytes:
                    description: How much was read.
                    type: integer
                  faults:
                    description: The damage that was found, or its beginning.
                    type: array
                    items:
                      type: string
            default:
              observedGeneration: -1
