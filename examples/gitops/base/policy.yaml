apiVersion: sandgate.dev/v1alpha1
kind: SandboxPolicy
metadata: {name: default}
spec:
  defaultAccessMode: Private
