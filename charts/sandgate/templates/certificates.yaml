{{- if (.Values.certManager).enabled }}
{{- $issuer := .Values.certManager.issuerRef }}
{{- if and $issuer (not $issuer.name) }}
{{- fail "certManager.issuerRef has no name; add the issuer's, or remove the value" }}
{{- end }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: sandgate-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  secretName: sandgate-operator-tls
  dnsNames: ["sandgate-operator.{{ .Release.Namespace }}.svc"]
  usages: [digital signature, server auth]
  privateKey: {algorithm: ECDSA, size: 256}
  issuerRef: {{ toJson ($issuer | default (dict "kind" "Issuer" "name" "sandgate-authority")) }}
{{- if not $issuer }}
---
# An authority in between, so that a renewal does not change what the API server has to trust.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: sandgate-authority
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  ca: {secretName: sandgate-authority}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: sandgate-authority
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  secretName: sandgate-authority
  isCA: true
  commonName: sandgate-authority
  duration: 87600h
  privateKey: {algorithm: ECDSA, size: 256, rotationPolicy: Never}
  issuerRef: {kind: Issuer, name: sandgate-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  name: sandgate-self-signed
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  selfSigned: {}
{{- end }}
{{- end }}
