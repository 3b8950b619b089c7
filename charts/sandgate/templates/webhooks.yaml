apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: sandgate
  {{- include "sandgate.trusting" . | nindent 2 }}
webhooks:
  - name: manifests.sandgate.dev
    {{- include "sandgate.webhook" (list . "stamp") | nindent 4 }}
    sideEffects: None
    # So that labels which other webhooks add are frozen too.
    reinvocationPolicy: IfNeeded
    matchConditions: {{- include "sandgate.notTheOperator" . | nindent 6 }}
    rules:
      - apiGroups: [sandgate.dev]
        apiVersions: [v1alpha1]
        resources: [sandboxtemplates, drives, drivesnapshots, drivemerges, sandboxes, sandboxsnapshots, sandboxpolicies]
        operations: [CREATE, UPDATE]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: sandgate
  {{- include "sandgate.trusting" . | nindent 2 }}
webhooks:
  - name: manifests.sandgate.dev
    # It reserves a share of the policy's limits, and writes audit records.
    {{- include "sandgate.authenticatedWebhook" "manifestreviews" | nindent 4 }}
    matchConditions: {{- include "sandgate.notTheOperator" . | nindent 6 }}
    rules:
      - apiGroups: [sandgate.dev]
        apiVersions: [v1alpha1]
        resources: [sandboxtemplates, drives, drivesnapshots, drivemerges, sandboxes, sandboxsnapshots, sandboxpolicies]
        operations: [CREATE, UPDATE]
      - apiGroups: [sandgate.dev]
        apiVersions: [v1alpha1]
        resources: [drives, drivesnapshots, sandboxes, sandboxsnapshots]
        operations: [DELETE]
  # Only for the audit log. These have no finalizer, so they can be deleted while the operator is away.
  - name: deletions.sandgate.dev
    {{- include "sandgate.authenticatedWebhook" "manifestreviews" | replace "Fail" "Ignore" | nindent 4 }}
    rules:
      - apiGroups: [sandgate.dev]
        apiVersions: [v1alpha1]
        resources: [sandboxtemplates, sandboxpolicies]
        operations: [DELETE]
  - name: entry.sandgate.dev
    {{- include "sandgate.authenticatedWebhook" "entryreviews" | nindent 4 }}
    matchConditions:
      # Only sandbox pods, so that an outage blocks no other. A proxy's target may be `scheme:name:port`.
      - name: sandbox-pods
        expression: request.name.startsWith("sgs-") || request.name.contains(":sgs-")
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods/exec, pods/attach, pods/portforward, pods/proxy]
        operations: [CONNECT]
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods/ephemeralcontainers]
        operations: [UPDATE]
