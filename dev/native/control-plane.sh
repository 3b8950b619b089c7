# Starts etcd, the API server, the controller manager and the scheduler. Sourced.
# shellcheck shell=bash

start_program() { start_member "$1" "$HUB" "$@"; }

api_is_ready() { kubectl get --raw /readyz --request-timeout=5s; }

start_api_server() {
  # Aggregator routing calls webhooks and aggregated APIs at their pods' addresses: no kube-proxy runs here.
  start_program kube-apiserver \
    --etcd-servers=http://127.0.0.1:2379 \
    --advertise-address="$API_ADDRESS" \
    --service-cluster-ip-range="$SERVICE_RANGE" \
    --allow-privileged \
    --authorization-mode=Node,RBAC \
    --enable-admission-plugins=NodeRestriction \
    --enable-aggregator-routing \
    --client-ca-file=pki/ca.crt \
    --tls-cert-file=pki/apiserver.crt \
    --tls-private-key-file=pki/apiserver.key \
    --kubelet-certificate-authority=pki/ca.crt \
    --kubelet-client-certificate=pki/kubelet-client.crt \
    --kubelet-client-key=pki/kubelet-client.key \
    --kubelet-preferred-address-types=InternalIP \
    --service-account-issuer=https://kubernetes.default.svc.cluster.local \
    --service-account-key-file=pki/service-accounts.key \
    --service-account-signing-key-file=pki/service-accounts.key \
    --proxy-client-cert-file=pki/front-proxy-client.crt \
    --proxy-client-key-file=pki/front-proxy-client.key \
    --requestheader-client-ca-file=pki/front-proxy-ca.crt \
    --requestheader-allowed-names=front-proxy-client \
    --requestheader-username-headers=X-Remote-User \
    --requestheader-group-headers=X-Remote-Group \
    --requestheader-extra-headers-prefix=X-Remote-Extra-
  retry 180 api_is_ready || die "the API server did not start. See $STATE/log."
}

start_control_plane() {
  start_program etcd --data-dir=etcd --log-level=warn --unsafe-no-fsync
  start_api_server

  # Each has one replica, and would exit on losing its lease while a test holds the API server up.
  # The raised rate limit and the short grace period spare the tests minutes of waiting for namespaces and lost nodes.
  start_program kube-controller-manager \
    --kubeconfig=pki/kube-controller-manager.kubeconfig \
    --leader-elect=false \
    --secure-port=0 \
    --kube-api-qps=200 --kube-api-burst=400 \
    --node-monitor-grace-period=20s --node-monitor-period=2s \
    --use-service-account-credentials \
    --service-account-private-key-file=pki/service-accounts.key \
    --root-ca-file=pki/ca.crt \
    --cluster-signing-cert-file=pki/ca.crt \
    --cluster-signing-key-file=pki/ca.key \
    --flex-volume-plugin-dir="$STATE/flex-volumes"
  start_program kube-scheduler --kubeconfig=pki/kube-scheduler.kubeconfig --leader-elect=false --secure-port=0
}
