# A pool makes claims quick, and a snapshot makes slow setup a one-time cost: `base` prepares itself,
# and each fork starts with its files.
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: tools}
spec:
  pool: {minIdle: 2}
  workspaces:
    - name: dev
      system:
        files:
          - path: /etc/sandbox.d/setup
            mode: "0755"
            content: |
              #!/bin/sh
              hostname >>~/prepared-by
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: base}
spec:
  template: tools
  expiry: {pauseAfter: 10m}
---
apiVersion: sandgate.dev/v1alpha1
kind: SandboxSnapshot
metadata: {name: prepared}
spec: {sandbox: base}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: task}
spec:
  source: {snapshot: prepared}
  access: {mode: Shared}
  expiry: {deleteAfter: 1d}
