# A bridge in the control plane's network namespace joins the nodes and this machine. Sourced.
# No namespace has a default route, so nothing in the cluster can reach further.
# shellcheck shell=bash

# usage: route_to_pods NODE_TO_SKIP [IP_OPTION...]
route_to_pods() {
  local skip=$1 node
  shift
  for node in "${NODES[@]}"; do
    [ "$node" = "$skip" ] || ip "$@" route add "$(pod_range "$node")" via "$(node_address "$node")"
  done
}

create_hub() {
  [ -z "$(ip route show root "$MACHINE_NET.0/24")" ] ||
    die "this machine already uses $MACHINE_NET.0/24. Choose other ranges in dev/native/layout.sh."
  ip netns add "$HUB"
  ip link add "$HOST_LINK" type veth peer name host netns "$HUB"
  # A bridge otherwise borrows a port's hardware address, and would change it when that node loses power.
  ip -netns "$HUB" link add switch address 02:00:00:00:00:01 up type bridge
  ip -netns "$HUB" address add "$API_ADDRESS/24" dev switch
  ip -netns "$HUB" link set host master switch up
  ip -netns "$HUB" link set lo up
  route_to_pods none -netns "$HUB"

  ip address add "$HOST_ADDRESS/24" dev "$HOST_LINK"
  ip link set "$HOST_LINK" up
  route_to_pods none
}

plug_node() {
  local node=$1 namespace
  namespace=$(node_namespace "$node")
  ip netns add "$namespace"
  # The same hardware address at every boot keeps the neighbours' ARP caches right.
  ip -netns "$HUB" link add "$node" type veth peer name eth0 address "02:00:00:00:01:0${node#node}" netns "$namespace"
  ip -netns "$HUB" link set "$node" master switch up
  ip -netns "$namespace" address add "$(node_address "$node")/24" dev eth0
  ip -netns "$namespace" link set eth0 up
  ip -netns "$namespace" link set lo up
  # A connection needs some route before kube-proxy's rules get to rewrite it.
  ip -netns "$namespace" route add "$SERVICE_RANGE" dev eth0
  route_to_pods "$node" -netns "$namespace"
}

delete_namespace() { [ ! -e "/run/netns/$1" ] || ip netns delete "$1"; }

unplug_node() {
  # The link would go with the namespace, but only some time later.
  ip -netns "$HUB" link delete "$1" 2>/dev/null || true
  delete_namespace "$(node_namespace "$1")"
}

delete_hub() {
  ip link delete "$HOST_LINK" 2>/dev/null || true
  delete_namespace "$HUB"
  # ip makes this folder a mount point, and never undoes that.
  [ -n "$(ls -A /run/netns 2>/dev/null)" ] || umount /run/netns 2>/dev/null || true
}
