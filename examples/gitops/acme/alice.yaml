apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: alice}
spec:
  owner: alice
  permissions:
    - labels: {sandgate.dev/owner: alice}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: alice}
spec:
  # No `access` and no `paused`, so that a sync does not undo what the owner chose.
  owner: alice
  template: desk
  mounts:
    - {drive: alice, mountPoint: /workspace}
