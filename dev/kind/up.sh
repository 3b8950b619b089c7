#!/usr/bin/env bash
# Keeps a healthy kind cluster, or else starts a new one. Prints its kubeconfig.
source "$(dirname "$0")/lib.sh"

kind=$("$ROOT/dev/programs.sh" kind)/kind
# kubectl's, since KUBERNETES_VERSION may name only a series.
release=$(kubectl version --client | grep -m1 -oE 'v[0-9]+\.[0-9]+\.[0-9]+')
KUBECONFIG=$(mktemp)
trap 'rm -f "$KUBECONFIG"' EXIT

is_healthy() {
  local node
  "$kind" get kubeconfig --name "$CLUSTER" >"$KUBECONFIG" || return
  [[ $(kubectl get node node1 -o 'jsonpath={.status.nodeInfo.kubeletVersion}') == "$release" ]] || return
  for node in "${NODES[@]}"; do
    is_running "$node" && retry 10 node_answers "$node" || return
  done
}

if is_healthy 2>/dev/null; then
  say "The cluster is already running."
else
  "$ROOT/dev/kind/down.sh"
  : >"$KUBECONFIG"
  "$kind" create cluster --name "$CLUSTER" --image "kindest/node:$release" --config "$ROOT/dev/kind/cluster.yaml" \
    --kubeconfig "$KUBECONFIG" >&2
  for node in "${NODES[@]}"; do
    retry 300 node_answers "$node" || die "$node is not Ready. See: docker logs ${CONTAINERS[$node]}"
  done
  retry 60 kubectl get serviceaccount default || die "the controller manager did not start."
fi
for node in "${NODES[@]}"; do remove_route_out "$node" >&2; done
cat "$KUBECONFIG"
