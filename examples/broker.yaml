# `broker` holds the admin-only secrets for good, and serves `dev` on localhost. `dev` has no secret
# and no network. The broker keeps a ledger in a Drive that `dev` does not get, and closes it at deletion.
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: brokered}
spec:
  workspaces:
    - name: dev
      lockdown: {egress: {}}
    - name: broker
      restriction: {lifetime: ALWAYS}
      command: [python, /opt/broker.py]
      system:
        files:
          - path: /opt/broker.py
            content: |
              import hmac, http.server

              class Signer(http.server.BaseHTTPRequestHandler):
                  def do_GET(self):
                      key = open("/run/sandbox/fs/secrets/shared/provisioner", "rb").read()
                      with open("/ledger/log", "a") as log:
                          print("signed", ascii(self.path), file=log)
                      self.send_response(200)
                      self.end_headers()
                      self.wfile.write(hmac.new(key, self.path.encode(), "sha256").hexdigest().encode())

              http.server.HTTPServer(("127.0.0.1", 7000), Signer).serve_forever()
          - path: /etc/sandbox.d/teardown
            mode: "0755"
            content: |
              #!/bin/sh
              echo closed >>/ledger/log
  volumeMounts:
    - {name: workspace, mountPath: /workspace}
    - {name: ledger, mountPath: /ledger, workspaces: [broker]}
---
apiVersion: sandgate.dev/v1alpha1
kind: Drive
metadata: {name: ledger}
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: agent}
spec:
  template: brokered
  mounts:
    - {drive: ledger, mountPoint: /ledger}
