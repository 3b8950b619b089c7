{{- /* `helm test`. Its account may not enter pods: the agents beside it are privileged. */}}
{{- define "sandgate.selftest" -}}
name: sandgate-selftest
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  app.kubernetes.io/name: sandgate-selftest
annotations:
  helm.sh/hook: test
  helm.sh/hook-weight: {{ last . | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "sandgate.selftest" (list . 0) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "sandgate.selftest" (list . 0) | nindent 2 }}
rules:
  - apiGroups: [sandgate.dev]
    resources: [sandboxtemplates, drives, sandboxes]
    verbs: [create, get, list, watch, delete]
  - apiGroups: [data.sandgate.dev]
    resources: [drives/files, drives/stat]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "sandgate.selftest" (list . 0) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: sandgate-selftest}
subjects:
  - {kind: ServiceAccount, name: sandgate-selftest, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: v1
kind: Pod
metadata: {{- include "sandgate.selftest" (list . 1) | nindent 2 }}
spec:
  serviceAccountName: sandgate-selftest
  restartPolicy: Never
  enableServiceLinks: false
  {{- with .Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .Values.operator.tolerations }}
  tolerations: {{- toYaml . | nindent 4 }}
  {{- end }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: selftest
      image: {{ include "sandgate.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [sandgate, selftest, --timeout, "180"]
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
