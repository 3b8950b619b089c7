# These run inside the API server, so they hold, and block nothing else, while the operator is down.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: sandgate-pods
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods, pods/ephemeralcontainers]
        operations: [UPDATE]
  variables:
    - name: ours
      expression: request.name.startsWith("sgs-") && oldObject.spec.?volumes.orValue([]).exists(v, has(v.csi) && v.csi.driver == "sandgate.dev")
  validations:
    - expression: >-
        !variables.ours || object.spec.containers.map(c, c.image) == oldObject.spec.containers.map(c, c.image)
      message: the image of a sandbox's pod cannot change; create a Sandbox from another template
    # RBAC cannot limit a member's right to debug to sandbox pods, and elsewhere it would be a way to privilege.
    - expression: >-
        variables.ours || request.?subResource.orValue("") != "ephemeralcontainers"
        || authorizer.group("").resource("pods").namespace(request.namespace).check("create").allowed()
        || !authorizer.group("sandgate.dev").resource("sandboxes").namespace(request.namespace).check("create").allowed()
      message: a Sandgate member may debug only the pods of Sandboxes; ask someone who may create pods
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: sandgate-pods
  labels: {{- include "sandgate.labels" . | nindent 4 }}
spec:
  policyName: sandgate-pods
  validationActions: [Deny]
