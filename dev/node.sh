#!/usr/bin/env bash
# Cuts a node's power, boots it again, or runs a command on it as root. Also stops and starts the API server.
source "$(dirname "$0")/lib.sh"

case ${1:-}:$# in
  cut:2 | boot:2 | exec:[3-9] | exec:??*)
    [ "$1:$2" = "exec:$VIRTUAL_NODE" ] || [[ $2 != *" "* && " ${NODES[*]} " == *" $2 "* ]] || die "there is no node '$2'. The nodes are: ${NODES[*]}"
    ;;
  stop-api:1 | start-api:1) ;;
  *) die "usage: node.sh cut NODE | boot NODE | exec NODE COMMAND... | stop-api | start-api" ;;
esac

backend=$(backend)
# With kind the API server is a static pod, which runs for as long as its manifest is in place.
manifest=/etc/kubernetes/manifests/kube-apiserver.yaml aside=/etc/kubernetes/kube-apiserver.yaml
api_answers() { kubectl get --raw /readyz --request-timeout=5s; }
api_is_silent() { ! api_answers; }
case $backend:$1 in
  kind:stop-api)
    "$0" exec node1 mv "$manifest" "$aside"
    retry 120 api_is_silent || die "the API server did not stop."
    ;;
  kind:start-api)
    "$0" exec node1 sh -c "[ -e $manifest ] || mv $aside $manifest"
    retry 180 api_answers || die "the API server did not start."
    ;;
  *) exec "$ROOT/dev/$backend/node.sh" "$@" ;;
esac
