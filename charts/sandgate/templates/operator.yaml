{{- $ports := include "sandgate.ports" . | fromJson }}
{{- $shared := eq (int $ports.admission) (int $ports.data) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sandgate-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  strategy:
    {{- if .Values.operator.hostNetwork }}
    # A node has room for one replica's ports.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
    {{- else }}
    # The new replicas start together, which halves the time of an upgrade. None stops before one is ready.
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 0}
    {{- end }}
  selector:
    matchLabels: {{- include "sandgate.operatorSelector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "sandgate.labels" . | nindent 8 }}
        app.kubernetes.io/component: operator
    spec:
      serviceAccountName: sandgate-operator
      enableServiceLinks: false
      {{- if .Values.operator.hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.operator.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      {{- with .Values.operator.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.operator.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.operator.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "sandgate.operatorSelector" . | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "sandgate.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [python, -m, sandgate_operator]
          env:
            - name: SANDGATE_SETTINGS
              value: {{ include "sandgate.settings" . | fromYaml | toJson | quote }}
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: https, containerPort: {{ int $ports.admission }}}
            {{- if not $shared }}
            - {name: data, containerPort: {{ int $ports.data }}}
            {{- end }}
            - {name: metrics, containerPort: {{ int $ports.metrics }}}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          lifecycle:
            # The API server needs a moment to stop sending admission requests here.
            preStop: {sleep: {seconds: 2}}
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: sandgate-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  selector: {{- include "sandgate.operatorSelector" . | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
    - {name: data, port: 8444, targetPort: {{ ternary "https" "data" $shared }}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sandgate-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "sandgate.operatorSelector" . | nindent 6 }}
