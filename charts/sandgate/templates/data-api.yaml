# The operator or cert-manager adds the CA bundle.
apiVersion: apiregistration.k8s.io/v1
kind: APIService
metadata:
  name: v1alpha1.data.sandgate.dev
  {{- include "sandgate.trusting" . | nindent 2 }}
spec:
  group: data.sandgate.dev
  version: v1alpha1
  groupPriorityMinimum: 100
  versionPriority: 100
  service: {namespace: {{ .Release.Namespace | quote }}, name: sandgate-operator, port: 8444}
---
# So that the operator can tell the API server's certificate from any other.
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: sandgate-operator
  namespace: kube-system
  labels: {{- include "sandgate.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: extension-apiserver-authentication-reader}
subjects:
  - {kind: ServiceAccount, name: sandgate-operator, namespace: {{ .Release.Namespace | quote }}}
---
# Anyone who can use the cluster may read the API's description, as they may its discovery.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sandgate-openapi
  labels: {{- include "sandgate.labels" . | nindent 4 }}
rules:
  - apiGroups: [data.sandgate.dev]
    resources: [openapi]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: sandgate-openapi
  labels: {{- include "sandgate.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: sandgate-openapi}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
