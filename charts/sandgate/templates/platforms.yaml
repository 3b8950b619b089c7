# GKE lets a pod outside kube-system have a system priority only under a quota for it. This one limits nothing.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: sandgate-critical-pods
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-node-critical, system-cluster-critical]}
{{- if .Values.openshift }}
{{- /* A pod may use the constraints of whoever creates it, so the operator's also cover sandboxes. */}}
{{- range list (list "agent" "privileged" "RoleBinding") (list "operator" "nonroot-v2" "ClusterRoleBinding") (list "selftest" "nonroot-v2" "RoleBinding") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ index . 2 }}
metadata:
  name: sandgate-{{ first . }}-scc
  {{- if eq (index . 2) "RoleBinding" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels: {{- include "sandgate.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "system:openshift:scc:{{ index . 1 }}"}
subjects:
  - {kind: ServiceAccount, name: sandgate-{{ first . }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- end }}
