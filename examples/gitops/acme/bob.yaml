apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: bob}
spec:
  owner: bob
  permissions:
    - labels: {sandgate.dev/owner: bob}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: bob}
spec:
  # No `access` and no `paused`, so that a sync does not undo what the owner chose.
  owner: bob
  template: desk
  mounts:
    - {drive: bob, mountPoint: /workspace}
