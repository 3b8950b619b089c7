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

# The namespaces that may have Sandboxes, besides the release's own. They must exist. Empty: all.
watchNamespaces: []

# Have cert-manager issue the certificate of the webhooks and the data API. Otherwise the operator does.
certManager:
  enabled: false
  # Such as {kind: ClusterIssuer, name: company}. It must fill in ca.crt. Empty: a new self-signed authority.
  issuerRef: {}

store:
  # s3://bucket/prefix, gs://bucket/prefix or az://container/prefix. Empty: a directory on one node.
  url: ""
  # A Secret in this namespace whose keys become the agent's environment, such as AWS_ACCESS_KEY_ID.
  # Empty: the agent's cloud identity.
  credentialsSecret: ""
  # More of that environment, such as AWS_REGION.
  env: {}
  # A Secret in this namespace whose keys become files in /etc/sandgate-store: a private CA, or a key file.
  filesSecret: ""
  # Without a url: the node that keeps the Drives and runs every sandbox. Empty: the operator picks one, once.
  node: ""
  # How long a deleted Drive can be brought back.
  keepDeleted: 7d
  # How often garbage is collected.
  collectEvery: 6h
  # Also free the dead parts of packs. The first release cannot read a store in which that has happened.
  repack: true

# Bind the security context constraints that OpenShift needs.
openshift: false

sandboxes:
  # No sandbox reaches these, the clouds' metadata services, unless its `egress` names exactly one.
  blockedAddresses:
    [169.254.169.254, 169.254.170.2, 169.254.170.23, "fd00:ec2::254", "fd00:ec2::23", "fd20:ce::254", 168.63.129.16, 100.100.100.200]
  # More prefixes that the keys of a template's pod.labels and pod.annotations may have, such as example.com.
  allowedKeyPrefixes: []
  # Schedule only on nodes where an agent has registered. Karpenter needs false, which uses agent.nodeSelector.
  requireAgentLabel: true

# How Sandgate reaches the `hosts` that templates allow.
egress:
  # Certificates as PEM, trusted besides the public authorities, by Sandgate and in workspaces with `hosts`.
  authorities: ""
  # Such as [10.0.0.2, "10.0.0.3:5353"]. Empty: the cluster's DNS.
  nameservers: []
  # An HTTP proxy that allows CONNECT to the hosts' ports. Private addresses are dialled directly.
  proxy:
    # Such as http://proxy.example.com:3128.
    url: ""
    # Give it names, and not addresses. It must then refuse private addresses itself.
    resolves: false
    # A Secret in this namespace with the keys `username` and `password`.
    credentialsSecret: ""

drives:
  # The most rules in a Drive's `permissions`, up to 32.
  maxPermissions: 3

audit:
  # How long records are kept.
  keep: 30d
  # How much of a node's disk one Sandbox's records may take while they wait for the store.
  backlogLimit: 64Mi

secrets:
  # How much of them one Sandbox gets. Past that the largest are left out, and its status says so.
  limit: 8Mi

identity:
  # The `iss` of identity tokens. Empty: the operator's Service.
  issuer: ""
  # A token is renewed when a third of this has passed. At least 10s.
  tokenLifetime: 15m

# The operator and each agent serve /metrics on their port named `metrics`.
metrics:
  # A PodMonitor and a PrometheusRule, for the Prometheus Operator.
  monitors: false
  alerts: false
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: false
  # For those three objects, so that your Prometheus selects them.
  labels: {}

operator:
  replicas: 2
  # The API server has to reach the first two, which may be the same. `probe` is only on loopback.
  ports: {admission: 8443, data: 8444, metrics: 8080, probe: 8081}
  # For a control plane that cannot reach pods' addresses. Each replica then needs a node of its own.
  hostNetwork: false
  resources:
    requests: {cpu: 50m, memory: 128Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}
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
  affinity: {}
  # For a cloud identity.
  serviceAccountAnnotations: {}
  podLabels: {}
  # The keeper's too. Empty: system-node-critical.
  priorityClassName: ""
  # Have the kernel (6.9 or later) resend what a crashed worker had in hand. False replaces the pod instead.
  resendRequests: true

# It holds a node's mounts while the agent restarts, and runs wherever the agent does.
keeper:
  resources:
    requests: {cpu: 1m, memory: 16Mi}
