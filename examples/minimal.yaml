# The least that gives a lasting /workspace. The operator provides the template named `default`.
apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: notes}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: scratch}
spec:
  mounts:
    - {drive: notes, mountPoint: /workspace}
