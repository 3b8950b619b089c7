# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: drivesnapshots.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: DriveSnapshot
    listKind: DriveSnapshotList
    singular: drivesnapshot
    plural: drivesnapshots
    shortNames:
    - sgds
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
    - name: Drive
      type: string
      jsonPath: .spec.drive
    - name: Used
      type: integer
      jsonPath: .status.usedBytes
    - name: Taken
      type: date
      jsonPath: .status.takenAt
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    schema:
      openAPIV3Schema:
        description: A Drive's content at one moment. It copies no data, and outlives the Drive.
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
            description: What to snapshot.
            type: object
            required:
            - drive
            properties:
              drive:
                description: The Drive to snapshot. It may be in use. This never changes.
                type: string
              expiry:
                description: When to delete it.
                type: object
                properties:
                  deleteAfter:
                    description: Delete the snapshot this long after its creation, such as `30d`.
                    type: string
                x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-validations:
            - rule: '!has(oldSelf.drive) || (has(self.drive) && self.drive == oldSelf.drive)'
              fieldPath: .drive
              message: cannot change; create another DriveSnapshot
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
              takenAt:
                description: When the snapshot was taken.
                type: string
              usedBytes:
                description: The size of its content, most of which it shares with the Drive.
                type: integer
              owner:
                description: The Drive's owner.
                type: string
              protected:
                description: The Drive has permissions, so only its owner or an admin may copy or delete this.
                type: boolean
                default: false
            default:
              observedGeneration: -1
