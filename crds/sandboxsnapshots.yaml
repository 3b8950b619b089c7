# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sandboxsnapshots.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: SandboxSnapshot
    listKind: SandboxSnapshotList
    singular: sandboxsnapshot
    plural: sandboxsnapshots
    shortNames:
    - sgss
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
    - name: Sandbox
      type: string
      jsonPath: .spec.sandbox
    - name: Size
      type: integer
      jsonPath: .status.bytes
    - name: Taken
      type: date
      jsonPath: .status.takenAt
    - name: Template
      type: string
      jsonPath: .status.template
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
        description: A Sandbox's root file systems and paths with no Drive, at one moment. It outlives the Sandbox.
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
            - sandbox
            properties:
              sandbox:
                description: The Sandbox to snapshot, running or paused. It needs the right to enter all its workspaces.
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
            - rule: '!has(oldSelf.sandbox) || (has(self.sandbox) && self.sandbox == oldSelf.sandbox)'
              fieldPath: .sandbox
              message: cannot change; create another SandboxSnapshot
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
                description: The moment that it shows.
                type: string
              bytes:
                description: The size of its files, which it shares with other checkpoints.
                type: integer
              template:
                description: The template that a fork gets.
                type: string
              access:
                description: The Sandbox's sharing mode at the time. Only those whom it let in may fork or restore
                  this.
                type: string
            default:
              observedGeneration: -1
