#!/usr/bin/env bash
# dev/node.sh for the native cluster.
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/native/control-plane.sh"
action=$1 node=${2:-}

if ((EUID != 0)); then
  as_root "$0" "$@"
  exit
fi
[ -d "$STATE/$node" ] || die "there is no cluster. Run: make cluster"

case $action in
  exec) node_exec "${@:2}" ;;
  cut) power_off "$node" ;;
  boot)
    if [ -z "$(node_init "$node")" ]; then
      power_off "$node" # clears what a crash leaves behind
      power_on "$node"
    fi
    await_boot "$node"
    ;;
  stop-api) stop_member kube-apiserver ;;
  start-api) [ -n "$(member_pids kube-apiserver)" ] || start_api_server ;;
esac
