# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: drivemerges.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: DriveMerge
    listKind: DriveMergeList
    singular: drivemerge
    plural: drivemerges
    shortNames:
    - sgdm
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
    - name: From
      type: string
      jsonPath: .spec.from
    - name: Into
      type: string
      jsonPath: .spec.into
    - name: Changes
      type: integer
      jsonPath: .status.changes
    - name: Snapshot
      type: string
      jsonPath: .status.snapshot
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
        description: Merges a draft or a fork into a Drive, once, with the rights of whoever created this object.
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
            description: What to merge. This never changes.
            type: object
            required:
            - from
            - into
            properties:
              from:
                description: The draft or fork whose changes to bring, since its common state with `into`.
                type: string
              into:
                description: The Drive that gets them, in one commit. It may have a writer, and is snapshotted first.
                type: string
              prefer:
                description: 'Which side wins where both have changed a path. Absent: nothing is merged if there
                  is such a path.'
                type: string
                enum:
                - from
                - into
              only:
                description: Merge only what these globs match, or lies beneath a match.
                type: array
                nullable: true
                maxItems: 100
                items:
                  type: string
              exclude:
                description: Leave out what these globs match, or lies beneath a match.
                type: array
                nullable: true
                maxItems: 100
                items:
                  type: string
              expect:
                description: The ID of the diff that was reviewed. Nothing is merged if the changes are others by
                  now.
                type: string
                nullable: true
                maxLength: 64
              labels:
                description: The labels whose grants to use, as for the file API. The creator must be allowed to
                  use them.
                type: object
                additionalProperties:
                  type: string
                  nullable: true
            x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-validations:
            - rule: '!has(oldSelf.from) || (has(self.from) && self.from == oldSelf.from)'
              fieldPath: .from
              message: cannot change; create another DriveMerge
            - rule: '!has(oldSelf.into) || (has(self.into) && self.into == oldSelf.into)'
              fieldPath: .into
              message: cannot change; create another DriveMerge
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
              mergedAt:
                description: When it was done.
                type: string
              changes:
                description: How many changes it made.
                type: integer
              snapshot:
                description: The DriveSnapshot of `into` from just before. There is none if nothing changed.
                type: string
              conflictCount:
                description: How many paths both sides have changed.
                type: integer
              conflicts:
                description: The first 200 of them. Every member can read a status, so this is absent if some may
                  not see them.
                type: array
                items:
                  type: string
            default:
              observedGeneration: -1
