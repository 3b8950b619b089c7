# An agent that may read a repository and change only src/. No Sandbox of the template can open a
# .env file. One that git tracks is still in the history: see docs/guides/repositories.md.
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: guarded}
spec:
  volumeMounts:
    - name: workspace
      mountPath: /workspace
      acls:
        - {path: "/workspace/**", access: rw}
        - {path: "/workspace/**/.env", access: deny}
---
apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: repository}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: fix-login}
spec:
  template: guarded
  audit: All
  mounts:
    - drive: repository
      mountPoint: /workspace
      acls:
        - {path: "/workspace/**", access: ro}
        - {path: "/workspace/src/**", access: rw}
