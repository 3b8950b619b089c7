# Two workspaces in one pod. `web` prepares a page and serves it; `dev` reaches it on localhost.
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: site}
spec:
  workspaces:
    - name: dev
    - name: web
      readOnlyRoot: true
      command: [python, -m, http.server, "8000", --directory, /site]
      ports: [{name: http, containerPort: 8000}]
      resources:
        limits: {memory: 256Mi}
      system:
        files:
          - path: /etc/sandbox.d/setup
            mode: "0755"
            content: |
              #!/bin/sh
              echo "$GREETING" >/site/index.html
  volumeMounts:
    - name: site
      mountPath: /site
      workspaces: [web]
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: preview}
spec:
  template: site
  env:
    - {name: GREETING, value: Hello from setup}
