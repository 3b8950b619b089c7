# It has no rights in the cluster. A cloud identity can be bound to it.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sandgate-agent
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
  {{- with .Values.agent.serviceAccountAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
