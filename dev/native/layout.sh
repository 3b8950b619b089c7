# Where the native cluster's parts live. Sourced after lib.sh.
# shellcheck shell=bash disable=SC2034

# One cluster per machine, with nothing in the checkout, so that any clone can use or remove it.
STATE=/var/lib/sandgate-cluster
CGROUP=sandgate-cluster
HUB=sandgate-hub
HOST_LINK=sandgate0
CONTROL_PLANE=(etcd kube-apiserver kube-controller-manager kube-scheduler)
PAUSE_IMAGE=sandgate-pause:dev

MACHINE_NET=10.231.0
API_ADDRESS=$MACHINE_NET.1
HOST_ADDRESS=$MACHINE_NET.254
SERVICE_RANGE=10.233.0.0/16
API_SERVICE_ADDRESS=10.233.0.1

node_address() { echo "$MACHINE_NET.1${1#node}"; }
pod_range() { echo "10.232.${1#node}.0/24"; }
node_namespace() { echo "sandgate-$1"; }
