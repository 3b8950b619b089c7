{{- /* Bind these with a RoleBinding in each organisation's namespace. Neither may write pods or read Secrets. */}}
{{- range list "member" "admin" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: sandgate-{{ . }}
  labels: {{- include "sandgate.labels" $ | nindent 4 }}
rules:
  - apiGroups: [sandgate.dev]
    resources: [sandboxtemplates, sandboxpolicies]
    verbs: [get, list, watch]
  - apiGroups: [sandgate.dev]
    resources: [sandboxes, sandboxsnapshots, drives, drivesnapshots, drivemerges]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  - apiGroups: [""]
    resources: [pods, pods/log, events]
    verbs: [get, list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [pods/exec, pods/attach, pods/portforward]
    verbs: [get, create]
  - apiGroups: [""]
    resources: [pods/proxy]
    verbs: [get, create, update, patch, delete]
  - apiGroups: [""]
    resources: [pods/ephemeralcontainers]
    verbs: [get, update, patch]
  - apiGroups: [data.sandgate.dev]
    resources: [privatesecrets]
    verbs: [list, update, delete]
  - apiGroups: [data.sandgate.dev]
    resources: [drives/files, drives/stat, drives/list, drives/mkdir, drives/move, drives/tar, drives/upload, drives/watch]
    verbs: [get, create, update, delete]
  # Supervised commands. The operator judges each request as it does an exec.
  - apiGroups: [data.sandgate.dev]
    resources: [sandboxes/exec]
    verbs: [get, update, delete]
  # The operator judges a diff or a merge by the file API's grants, and the rest as it does an exec.
  - apiGroups: [data.sandgate.dev]
    resources: [sandboxes/changes, sandboxes/marks, drives/diff, drivesnapshots/diff]
    verbs: [get]
  - apiGroups: [data.sandgate.dev]
    resources: [sandboxes/marks, sandboxes/undo, sandboxes/wake, drives/merge]
    verbs: [create]
  # The operator shows a member only the records of their own Sandboxes and Drives.
  - apiGroups: [data.sandgate.dev]
    resources: [sandboxes/audit, drives/audit]
    verbs: [get]
  - apiGroups: [data.sandgate.dev]
    resources: [usage]
    verbs: [list]
  {{- if eq . "admin" }}
  - apiGroups: [data.sandgate.dev]
    resources: [orgsecrets]
    verbs: [list, update, delete]
  - apiGroups: [sandgate.dev]
    resources: [sandboxtemplates, sandboxpolicies]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [sandgate.dev]
    resources: [sandboxes]
    verbs: [administer]
  {{- end }}
{{- end }}
