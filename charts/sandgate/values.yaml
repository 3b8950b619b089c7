# The operator's and the agent's image. An empty tag means the chart's appVersion.
image:
  repository: sandgate
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The image of a workspace that names none. Its user must have the id 1000.
workspaceImage:
  repository: sandgate-workspace
  tag: ""

store:
  # The node whose disk keeps the Drives. Every sandbox runs there. Empty: the operator picks one, once.
  node: ""

drives:
  # The most rules in a Drive's `permissions`, up to 32.
  maxPermissions: 3

identity:
  # The `iss` of identity tokens. Empty: the operator's Service.
  issuer: ""

operator:
  replicas: 2
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

agent:
  kubeletDir: /var/lib/kubelet
  # The store, journals, cache and audit logs, on each node.
  stateDir: /var/lib/sandgate
  # Fetched data, for the whole node.
  cacheLimit: 10Gi
  # Unpublished writes, for each mount.
  journalLimit: 2Gi
  # Each sandbox's worker runs in the agent's container, so a limit here is shared by all of them.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  nodeSelector: {}
  tolerations:
    - operator: Exists
  priorityClassName: ""
