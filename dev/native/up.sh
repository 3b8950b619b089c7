#!/usr/bin/env bash
# Gets what the native cluster is made of, starts it, and prints its kubeconfig.
source "$(dirname "$0")/../lib.sh"

"$ROOT/dev/apt.sh" catatonit conntrack containernetworking-plugins iproute2 iptables jq netbase nftables openssl procps runc
programs=$("$ROOT/dev/programs.sh" kubernetes kubectl etcd containerd)
mapfile -t folders <<<"$programs"
"$ROOT/dev/native/start.sh" "${folders[@]}"
