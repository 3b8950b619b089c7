apiVersion: v1
kind: ServiceAccount
metadata:
  name: sandgate-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
---
# Bound in each watched namespace, or in all.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sandgate-operator-namespaces
  labels: {{- include "sandgate.labels" . | nindent 4 }}
rules:
  - apiGroups: [sandgate.dev]
    resources: [sandboxtemplates]
    verbs: [get, list, watch, create]
  - apiGroups: [sandgate.dev]
    resources: [drives, drivemerges, sandboxes, sandboxsnapshots]
    verbs: [get, list, watch, update, patch]
  # For drafts.
  - apiGroups: [sandgate.dev]
    resources: [drives]
    verbs: [create, delete]
  # For expiry.deleteAfter.
  - apiGroups: [sandgate.dev]
    resources: [sandboxes, sandboxsnapshots, drivesnapshots]
    verbs: [delete]
  # Before an upgrade.
  - apiGroups: [sandgate.dev]
    resources: [sandboxsnapshots]
    verbs: [create]
  - apiGroups: [sandgate.dev]
    resources: [drivesnapshots]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [sandgate.dev]
    resources:
      - sandboxtemplates/status
      - drives/status
      - drivesnapshots/status
      - drivemerges/status
      - sandboxes/status
      - sandboxsnapshots/status
      - sandboxpolicies/status
    verbs: [update]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [sandgate.dev]
    resources: [sandboxpolicies]
    verbs: [get, list, watch]
  # It watches and changes only those labelled sandgate.dev/secret, but RBAC cannot say so.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sandgate-operator
  labels: {{- include "sandgate.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  {{- if not (.Values.certManager).enabled }}
  # To add the CA bundle.
  - apiGroups: [apiregistration.k8s.io]
    resources: [apiservices]
    resourceNames: [v1alpha1.data.sandgate.dev]
    verbs: [get, patch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [sandgate]
    verbs: [get, patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: sandgate-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets, configmaps]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, update, patch, delete]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [sandgate-trust, sandgate-store, sandgate-collection]
    verbs: [get, update, patch]
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [sandgate-operator]
    verbs: [get]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [sandgate-agent, sandgate-keeper]
    verbs: [get, create, patch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [sandgate-operator]
    verbs: [get, update]
{{- range list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ . }}Binding
metadata:
  name: sandgate-operator
  {{- if eq . "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels: {{- include "sandgate.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ . }}, name: sandgate-operator}
subjects:
  - {kind: ServiceAccount, name: sandgate-operator, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- $watched := .Values.watchNamespaces }}
{{- range empty $watched | ternary (list "") (append ($watched | default list) .Release.Namespace | uniq) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if not . }}Cluster{{ end }}RoleBinding
metadata:
  name: sandgate-operator-namespaces
  {{- with . }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "sandgate.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: sandgate-operator-namespaces}
subjects:
  - {kind: ServiceAccount, name: sandgate-operator, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
