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
    {{- include "sandgate.webhook" (list . "validate") | nindent 4 }}
    sideEffects: None
    matchConditions: {{- include "sandgate.notTheOperator" . | nindent 6 }}
    rules:
      - apiGroups: [sandgate.dev]
        apiVersions: [v1alpha1]
        resources: [sandboxtemplates, drives, drivesnapshots, drivemerges, sandboxes, sandboxsnapshots, sandboxpolicies]
        operations: [CREATE, UPDATE]
      - apiGroups: [sandgate.dev]
        apiVersions: [v1alpha1]
        resources: [drives, drivesnapshots]
        operations: [DELETE]
  - name: entry.sandgate.dev
    admissionReviewVersions: [v1]
    failurePolicy: Fail
    timeoutSeconds: 10
    # The API server does not authenticate itself to a webhook, and this one has side effects. So it calls
    # itself, with its own credentials, and passes the request on to the data API as it does any other.
    clientConfig:
      service: {namespace: default, name: kubernetes, path: /apis/data.sandgate.dev/v1alpha1/entryreviews}
    sideEffects: NoneOnDryRun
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
