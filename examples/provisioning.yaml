# Setup uses a token that only admins may see, then gives it up; only then can the owner enter.
# A cluster administrator makes the token first:
#   kubectl create secret generic provisioner --from-literal=value=...
#   kubectl label secret provisioner sandgate.dev/secret=admin-only
apiVersion: sandgate.dev/v1alpha1
kind: SandboxTemplate
metadata: {name: provisioned}
spec:
  workspaces:
    - name: dev
      restriction: {lifetime: STARTUP}
      system:
        files:
          - path: /etc/sandbox.d/setup
            mode: "0755"
            content: |
              #!/bin/sh -e
              # The token stays in a process of its own, which has ended before anyone else gets in.
              python - >~/credential <<'END'
              import hmac, socket
              token = open("/run/sandbox/fs/secrets/shared/provisioner", "rb").read()
              print(hmac.new(token, socket.gethostname().encode(), "sha256").hexdigest())
              END
              sandgate restriction disable
---
apiVersion: sandgate.dev/v1alpha1
kind: Sandbox
metadata: {name: onboarded}
spec:
  template: provisioned
