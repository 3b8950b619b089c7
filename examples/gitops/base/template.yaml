apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: desk}
spec:
  volumeMounts:
    - {name: workspace, mountPath: /workspace}
