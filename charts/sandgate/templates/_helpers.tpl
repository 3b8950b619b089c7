{{/* Names are fixed: the CRDs, the CSI driver and the webhooks allow one installation in a cluster. */}}

{{- define "sandgate.labels" -}}
app.kubernetes.io/name: sandgate
app.kubernetes.io/part-of: sandgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{- define "sandgate.operatorSelector" -}}
app.kubernetes.io/name: sandgate
app.kubernetes.io/component: operator
{{- end }}

{{- define "sandgate.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "sandgate.ports" -}}
{{- $ports := merge (dict) (.Values.operator.ports | default dict) (dict "admission" 8443 "data" 8444 "metrics" 8080 "probe" 8081) }}
{{- $secure := list (int $ports.admission) (int $ports.data) }}
{{- if or (has (int $ports.metrics) $secure) (has (int $ports.probe) (append $secure (int $ports.metrics))) }}
{{- fail "operator.ports: only admission and data may be the same; give metrics and probe ports of their own" }}
{{- end }}
{{- toJson $ports }}
{{- end }}

{{- define "sandgate.settings" -}}
namespace: {{ .Release.Namespace | quote }}
image: {{ include "sandgate.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
workspaceImage: "{{ .Values.workspaceImage.repository }}:{{ .Values.workspaceImage.tag | default .Chart.AppVersion }}"
maxPermissions: {{ .Values.drives.maxPermissions }}
issuer: {{ .Values.identity.issuer | default (printf "https://sandgate-operator.%s.svc" .Release.Namespace) | quote }}
tokenLifetime: {{ .Values.identity.tokenLifetime }}
store: {{ toJson .Values.store }}
audit: {{ toJson .Values.audit }}
agent: {{ toJson .Values.agent }}
keeper: {{ toJson (.Values.keeper | default dict) }}
ports: {{ include "sandgate.ports" . }}
sandboxes: {{ toJson (.Values.sandboxes | default dict) }}
egress: {{ toJson (.Values.egress | default dict) }}
openshift: {{ .Values.openshift | default false }}
secretsLimit: {{ (.Values.secrets).limit | default "8Mi" | quote }}
watchNamespaces: {{ toJson (.Values.watchNamespaces | default list) }}
issuedSecret: {{ if (.Values.certManager).enabled }}sandgate-operator-tls{{ else }}""{{ end }}
{{- end }}

{{/* Metadata for the objects that need the CA bundle. */}}
{{- define "sandgate.trusting" -}}
labels: {{- include "sandgate.labels" . | nindent 2 }}
{{- if (.Values.certManager).enabled }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/sandgate-operator
{{- end }}
{{- end }}

{{/* The CA bundle is added in the cluster, so that two renders are the same. Takes (list $ "path"). */}}
{{- define "sandgate.webhook" -}}
admissionReviewVersions: [v1]
failurePolicy: Fail
timeoutSeconds: 10
clientConfig:
  service:
    namespace: {{ (first .).Release.Namespace | quote }}
    name: sandgate-operator
    path: /admission/{{ last . }}
{{- end }}

{{/*
The API server does not authenticate itself to a webhook. So for one with side effects it calls itself, with its
own credentials, and passes the request on to the data API as it does any other. Takes the route's name.
*/}}
{{- define "sandgate.authenticatedWebhook" -}}
admissionReviewVersions: [v1]
failurePolicy: Fail
timeoutSeconds: 10
clientConfig:
  service: {namespace: default, name: kubernetes, path: /apis/data.sandgate.dev/v1alpha1/{{ . }} }
sideEffects: NoneOnDryRun
{{- end }}

{{- define "sandgate.notTheOperator" -}}
- name: not-the-operator
  expression: request.userInfo.username != "system:serviceaccount:{{ .Release.Namespace }}:sandgate-operator"
{{- end }}
