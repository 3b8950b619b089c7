# Generated from core/sandgate/models by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: sandboxes.sandgate.dev
  annotations:
    helm.sh/resource-policy: keep
spec:
  group: sandgate.dev
  scope: Namespaced
  names:
    kind: Sandbox
    listKind: SandboxList
    singular: sandbox
    plural: sandboxes
    shortNames:
    - sgs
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
    - name: Template
      type: string
      jsonPath: .spec.template
    - name: Access
      type: string
      jsonPath: .spec.access.mode
    - name: Pod
      type: string
      jsonPath: .status.podName
    - name: Owner
      type: string
      jsonPath: .spec.owner
    - name: Node
      type: string
      jsonPath: .status.nodeName
      priority: 1
    - name: Active
      type: date
      jsonPath: .status.lastActivity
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
        description: A running copy of a SandboxTemplate, with Drives mounted under permissions and path rules.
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
            description: What the Sandbox claims.
            type: object
            properties:
              template:
                description: The SandboxTemplate to start from. It never changes. A fork gets its source's.
                type: string
                default: default
              mounts:
                description: The Drives to mount. Only their `acls` can change later.
                type: array
                maxItems: 32
                items:
                  type: object
                  required:
                  - mountPoint
                  properties:
                    drive:
                      description: The Drive to mount. Leave it out to put rules on a path that has no Drive.
                      type: string
                    mountPoint:
                      description: One of the template's mount paths.
                      type: string
                    draft:
                      description: Write to a fork of the Drive, to be reviewed and merged. It needs only a `read`
                        grant, and waits for no writer. This never changes.
                      type: boolean
                    acls:
                      description: 'Path rules. Absent: the whole mount is `rw`. An empty list denies it all. Edits
                        are live.'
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
                  x-kubernetes-preserve-unknown-fields: true
              env:
                description: Environment variables for every workspace. An edit reaches `command` when it next starts.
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
              egress:
                description: Allow less of the network than the template does. A fork that states none keeps its
                  source's.
                type: object
                nullable: true
                properties:
                  hosts:
                    description: 'The names to keep, of those that the template''s `hosts` allow. Absent: all. Edits
                      are live.'
                    type: array
                    nullable: true
                    maxItems: 256
                    items:
                      type: string
                x-kubernetes-preserve-unknown-fields: true
              audit:
                description: 'What is recorded: denials, changes too, or reads as well.'
                type: string
                enum:
                - Denials
                - Writes
                - All
                default: Writes
              access:
                description: Which people may enter. Only the owner changes it, and a change is live.
                type: object
                properties:
                  mode:
                    description: '`Shared`: every member. `Collaborated`: the owner, `users` and `groups`. `Private`:
                      the owner alone. The default is the namespace''s policy''s, or else `Shared`.'
                    type: string
                    enum:
                    - Shared
                    - Collaborated
                    - Private
                  users:
                    description: Who may enter besides the owner, in `Collaborated` mode.
                    type: array
                    maxItems: 256
                    items:
                      type: string
                      minLength: 1
                      maxLength: 1024
                  groups:
                    description: The groups whose members may too.
                    type: array
                    maxItems: 256
                    items:
                      type: string
                      minLength: 1
                      maxLength: 1024
                  secrets:
                    description: Which of the owner's private secrets it has in `Collaborated` mode.
                    type: array
                    maxItems: 256
                    items:
                      type: string
                x-kubernetes-preserve-unknown-fields: true
              owner:
                description: Whoever created the Sandbox. It never changes; naming someone else needs the verb `delegate`.
                type: string
                minLength: 1
                maxLength: 1024
              paused:
                description: Checkpoint, release the Drives and delete the pod. Files come back on resuming; processes
                  do not.
                type: boolean
                default: false
              source:
                description: 'What the root file systems and the paths with no Drive start as: exactly one of `snapshot`
                  and `sandbox`. It needs the right to enter that source, and never changes.'
                type: object
                properties:
                  snapshot:
                    description: Fork this SandboxSnapshot.
                    type: string
                  sandbox:
                    description: Fork this Sandbox as it is now, running or paused.
                    type: string
                x-kubernetes-preserve-unknown-fields: true
              restore:
                description: Roll the root file systems and the paths with no Drive back, in a new pod. Drives stay
                  as they are.
                type: object
                required:
                - snapshot
                - token
                properties:
                  snapshot:
                    description: A SandboxSnapshot of this Sandbox.
                    type: string
                  token:
                    description: Any text. The Sandbox is rolled back once each time that this changes.
                    type: string
                    minLength: 1
                    maxLength: 128
                x-kubernetes-preserve-unknown-fields: true
              upgrade:
                description: Take a snapshot, and move to the template as it is now. Home directories and declared
                  paths stay.
                type: object
                required:
                - token
                properties:
                  token:
                    description: Any text. The Sandbox is upgraded once each time that this changes.
                    type: string
                    minLength: 1
                    maxLength: 128
                x-kubernetes-preserve-unknown-fields: true
              expiry:
                description: When to pause or delete the Sandbox.
                type: object
                properties:
                  pauseWhenIdle:
                    description: Pause after this long with no command, connection or write, such as `30m`. Its
                      next use wakes it.
                    type: string
                  pauseAfter:
                    description: Set `paused` this long after each start or resume, such as `8h`.
                    type: string
                  deleteAfter:
                    description: Delete the Sandbox this long after its creation, such as `7d`. Its Drives stay.
                    type: string
                x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-preserve-unknown-fields: true
            x-kubernetes-validations:
            - rule: '!has(oldSelf.template) || (has(self.template) && self.template == oldSelf.template) || (has(oldSelf.source)
                && oldSelf.template == ''default'')'
              fieldPath: .template
              message: cannot change; create another Sandbox
            - rule: '!has(oldSelf.owner) || (has(self.owner) && self.owner == oldSelf.owner)'
              fieldPath: .owner
              message: cannot change; create another Sandbox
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
              podName:
                description: The pod to enter with `kubectl exec`.
                type: string
              nodeName:
                description: The node that the pod runs on.
                type: string
              identity:
                description: What Drive permissions are matched against.
                type: object
                required:
                - labels
                properties:
                  labels:
                    description: The Sandbox's labels at its creation, and those that Sandgate adds.
                    type: object
                    additionalProperties:
                      type: string
              mounts:
                description: The grant of each mounted Drive.
                type: array
                items:
                  type: object
                  required:
                  - mountPoint
                  - drive
                  - mode
                  - path
                  properties:
                    mountPoint:
                      description: Where the Drive is mounted.
                      type: string
                    drive:
                      description: The Drive's name.
                      type: string
                    mode:
                      description: What the mount may do.
                      type: string
                      enum:
                      - read
                      - read-write
                    path:
                      description: The Drive's folder that is the root of the mount.
                      type: string
                    draft:
                      description: 'The Drive that gets the writes, if the mount has `draft: true`.'
                      type: string
                    outOfDate:
                      description: A new pod would get a different grant, or none.
                      type: boolean
                      default: false
              workspaces:
                description: How far each workspace has come.
                type: array
                items:
                  type: object
                  required:
                  - name
                  - phase
                  properties:
                    name:
                      description: The workspace's name.
                      type: string
                    phase:
                      description: '`Waiting`, `SettingUp`, `Running`, `Crashing`, `Stopped` or `Failed`.'
                      type: string
                    restricted:
                      description: 'It is in Restriction Mode: it has the admin-only secrets, and only admins may
                        enter.'
                      type: boolean
                      default: false
                    lastRestart:
                      description: What its container came back with, if it has stopped in this pod.
                      type: string
                    restarts:
                      description: How often its container has been started again in this pod.
                      type: integer
                      default: 0
                    commandExits:
                      description: How often its `command` has exited in this pod.
                      type: integer
                      default: 0
                    lastExitCode:
                      description: What its `command` last exited with.
                      type: integer
              templateRules:
                description: The template whose `acls` and `hosts` are in force, as UID/generation.
                type: string
              secretsWithheld:
                description: Why the owner's private secrets wait for `sandgate access confirm`.
                type: string
              lastReplacement:
                description: Why the previous pod was replaced, and what of its files came back.
                type: string
              changesLost:
                description: 'The previous pod had no last checkpoint, or lost its write cache: see `lastReplacement`.'
                type: boolean
                default: false
              warm:
                description: The pod came from the template's pool.
                type: boolean
                default: false
              checkpoint:
                description: What a new pod or container would start from.
                type: object
                required:
                - takenAt
                - bytes
                - uploadedBytes
                properties:
                  takenAt:
                    description: When it was taken.
                    type: string
                  bytes:
                    description: The size of its files.
                    type: integer
                  uploadedBytes:
                    description: How much had to be sent to the store for it.
                    type: integer
              restored:
                description: The token of the last restore.
                type: string
              upgrade:
                description: The last upgrade.
                type: object
                required:
                - token
                - state
                properties:
                  token:
                    description: The token that asked for it.
                    type: string
                  state:
                    description: '`Starting` until its setup has run, and then `Done` or `RolledBack`.'
                    type: string
                  snapshot:
                    description: The SandboxSnapshot from just before.
                    type: string
                  message:
                    description: What went wrong.
                    type: string
              lastActivity:
                description: When it last had a command, a connection or a write, to within a minute.
                type: string
              pausesAt:
                description: When `expiry.pauseAfter` is up.
                type: string
              deletesAt:
                description: When `expiry.deleteAfter` is up.
                type: string
            default:
              observedGeneration: -1
