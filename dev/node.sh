#!/usr/bin/env bash
# Cuts a node's power, boots it again, or runs a command on it as root.
source "$(dirname "$0")/lib.sh"

case ${1:-}:$# in
  cut:2 | boot:2 | exec:[3-9] | exec:??*) ;;
  *) die "usage: node.sh cut NODE | boot NODE | exec NODE COMMAND..." ;;
esac
[[ $2 != *" "* && " ${NODES[*]} " == *" $2 "* ]] || die "there is no node '$2'. The nodes are: ${NODES[*]}"

backend=$(backend)
exec "$ROOT/dev/$backend/node.sh" "$@"
