#!/usr/bin/env bash
# dev/node.sh for the kind cluster.
source "$(dirname "$0")/lib.sh"
action=$1 node=$2
container=${CONTAINERS[$node]}

case $action in
  exec) exec docker exec --interactive "$container" "${@:3}" ;;
  cut) if is_running "$node"; then docker kill "$container" >/dev/null; fi ;;
  boot)
    docker start "$container" >/dev/null
    retry 300 node_answers "$node" || die "$node did not boot. See: docker logs $container"
    remove_route_out "$node"
    ;;
esac
