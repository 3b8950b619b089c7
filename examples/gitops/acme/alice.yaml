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
  # No `paused`, so that a sync does not undo a pause.
  owner: alice
  template: desk
  access: {mode: Private}  # the policy's default binds only if the policy is applied first
  mounts:
    - {drive: alice, mountPoint: /workspace}
