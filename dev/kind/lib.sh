# What the scripts for the kind cluster share. Sourced.
# shellcheck shell=bash disable=SC2034
source "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"

CLUSTER=sandgate
declare -A CONTAINERS=([node1]=$CLUSTER-control-plane [node2]=$CLUSTER-worker)
# A network of its own can be removed with the cluster.
export KIND_EXPERIMENTAL_PROVIDER=docker KIND_EXPERIMENTAL_DOCKER_NETWORK=$CLUSTER

is_running() { [ "$(docker inspect --format '{{.State.Running}}' "${CONTAINERS[$1]}" 2>/dev/null)" = true ]; }

# Docker gives a container its default route at every start, and kind's entry point needs it until the kubelet runs.
remove_route_out() {
  local services
  services=$(sed -n 's/^ *serviceSubnet: //p' "$ROOT/dev/kind/cluster.yaml")
  # A connection needs some route before kube-proxy's rules get to rewrite it.
  docker exec "${CONTAINERS[$1]}" sh -ec "
    ip route replace $services dev eth0
    ip route flush exact 0.0.0.0/0
    ip -6 route flush exact ::/0 || true"
}
