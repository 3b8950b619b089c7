# A snapshot of a Drive, and a fork of it to experiment on. Neither copies any data.
apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: dataset}
spec:
  durability: Store
---
apiVersion: sandgate.dev/v1alpha1
kind: DriveSnapshot
metadata: {name: baseline}
spec:
  drive: dataset
---
apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: experiment}
spec:
  source: {snapshot: baseline}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: trial}
spec:
  mounts:
    - {drive: experiment, mountPoint: /workspace}
