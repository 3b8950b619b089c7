# An account that may create Sandboxes and Drives for named owners. Apply it in the organisation's namespace.
apiVersion: v1
kind: ServiceAccount
metadata: {name: pipeline}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: pipeline}
rules:
  - apiGroups: [sandgate.dev]
    resources: [sandboxtemplates, sandboxpolicies, drives, sandboxes]
    verbs: [get, list, watch, create, update, patch, delete]
  # `delegate` names an owner. `administer` edits and prunes a Drive that has permissions.
  - apiGroups: [sandgate.dev]
    resources: [sandboxes]
    verbs: [delegate, administer]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: pipeline}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: pipeline}
subjects:
  - {kind: ServiceAccount, name: pipeline}
