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
  # No `paused`, so that a sync does not undo a pause.
  owner: bob
  template: desk
  access: {mode: Private}  # the policy's default binds only if the policy is applied first
  mounts:
    - {drive: bob, mountPoint: /workspace}
