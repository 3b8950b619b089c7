{{- /* Stops every sandbox pod, with a checkpoint, before `helm uninstall` removes the agents. */}}
apiVersion: v1
kind: Pod
metadata:
  name: sandgate-uninstall
  namespace: {{ .Release.Namespace | quote }}
  labels:
    app.kubernetes.io/name: sandgate-uninstall
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  serviceAccountName: sandgate-operator
  restartPolicy: Never
  enableServiceLinks: false
  {{- with .Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .Values.operator.nodeSelector }}
  nodeSelector: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .Values.operator.tolerations }}
  tolerations: {{- toYaml . | nindent 4 }}
  {{- end }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: uninstall
      image: {{ include "sandgate.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      command: [python, -m, sandgate_operator.uninstall]
      env:
        - name: SANDGATE_SETTINGS
          value: {{ include "sandgate.settings" . | fromYaml | toJson | quote }}
        - name: RELEASE_NAME
          value: {{ .Release.Name | quote }}
        - name: POD_NAME
          valueFrom: {fieldRef: {fieldPath: metadata.name}}
      terminationMessagePolicy: FallbackToLogsOnError
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
