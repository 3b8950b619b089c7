# The cluster's certificates and kubeconfigs, written into the current folder. Sourced.
# shellcheck shell=bash

new_key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$1.key"; }

new_authority() {
  new_key "$1"
  openssl req -new -key "$1.key" -subj "/CN=sandgate-$1" |
    sign -signkey "$1.key" -out "$1.crt" -extfile <(printf '%s\n' \
      basicConstraints=critical,CA:TRUE keyUsage=critical,keyCertSign,cRLSign subjectKeyIdentifier=hash)
}

# usage: new_certificate NAME AUTHORITY SUBJECT EXTENSION...
new_certificate() {
  local name=$1 authority=$2 subject=$3
  shift 3
  new_key "$name"
  # Python 3.13 refuses a chain that lacks key usages or key identifiers.
  openssl req -new -key "$name.key" -subj "$subject" |
    sign -CA "$authority.crt" -CAkey "$authority.key" -out "$name.crt" -extfile <(printf '%s\n' \
      basicConstraints=critical,CA:FALSE keyUsage=critical,digitalSignature authorityKeyIdentifier=keyid "$@")
}

sign() {
  local output
  output=$(openssl x509 -req -days 365 -set_serial "0x$(openssl rand -hex 16)" "$@" 2>&1) || die "openssl: $output"
}

# usage: new_kubeconfig NAME SUBJECT
new_kubeconfig() {
  new_certificate "$1" ca "$2" extendedKeyUsage=clientAuth
  cat >"$1.kubeconfig" <<YAML
apiVersion: v1
kind: Config
current-context: sandgate
contexts:
  - name: sandgate
    context: {cluster: sandgate, user: $1}
clusters:
  - name: sandgate
    cluster:
      server: https://$API_ADDRESS:6443
      certificate-authority-data: $(base64 -w0 ca.crt)
users:
  - name: $1
    user:
      client-certificate-data: $(base64 -w0 "$1.crt")
      client-key-data: $(base64 -w0 "$1.key")
YAML
}

create_pki() {
  local name
  new_authority ca
  new_certificate apiserver ca /CN=kube-apiserver extendedKeyUsage=serverAuth \
    "subjectAltName=IP:$API_ADDRESS,IP:$API_SERVICE_ADDRESS,DNS:kubernetes.default.svc"
  new_certificate kubelet-client ca /O=system:masters/CN=kube-apiserver-kubelet-client extendedKeyUsage=clientAuth

  # An authority of its own, or any user's certificate could vouch for other users to an aggregated API.
  new_authority front-proxy-ca
  new_certificate front-proxy-client front-proxy-ca /CN=front-proxy-client extendedKeyUsage=clientAuth

  openssl genrsa -out service-accounts.key 2048 2>/dev/null

  new_kubeconfig admin /O=system:masters/CN=admin
  for name in kube-controller-manager kube-scheduler kube-proxy; do
    new_kubeconfig "$name" "/CN=system:$name"
  done
  for name in "${NODES[@]}"; do new_node_identity "$name"; done
}

new_node_identity() {
  new_kubeconfig "$1" "/O=system:nodes/CN=system:node:$1"
  new_certificate "$1-server" ca "/CN=$1" extendedKeyUsage=serverAuth "subjectAltName=IP:$(node_address "$1")"
}
