# VS Code in the browser. A Drive holds code-server, so any image with glibc will do, and needs no network.
#
#   micromamba create --prefix ./ide --channel conda-forge --platform linux-64 code-server
#   sandgate drive create ide
#   sandgate drive cp -r ./ide/. ide:/
#   kubectl apply -f code-server.yaml
#   sandgate open editor 8080
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: ide}
spec:
  workspaces:
    - name: dev
      # It needs no password: only the pod can reach its loopback, and `sandgate open` has a token of its own.
      command:
        - /opt/ide/bin/node
        - /opt/ide/share/code-server/out/node/entry.js
        - --auth=none
        - --bind-addr=127.0.0.1:8080
        - --disable-telemetry
        - --disable-update-check
        - /workspace
  volumeMounts:
    - {name: workspace, mountPath: /workspace}
    - {name: ide, mountPath: /opt/ide, readOnly: true}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: editor}
spec:
  template: ide
  mounts:
    - {drive: ide, mountPoint: /opt/ide}
