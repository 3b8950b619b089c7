# One Drive, two teams: backend writes all of it, and finance sees only /reports.
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: python}
spec:
  volumeMounts:
    - name: workspace
      mountPath: /workspace
---
apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: project}
spec:
  quota: 20Gi
  permissions:
    - labels: {team: backend}
    - labels: {team: finance}
      mode: read
      path: /reports
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata:
  name: backend
  labels: {team: backend}
spec:
  template: python
  mounts:
    - {drive: project, mountPoint: /workspace}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata:
  name: finance
  labels: {team: finance}
spec:
  template: python
  mounts:
    - {drive: project, mountPoint: /workspace}
