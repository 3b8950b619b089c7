#!/usr/bin/env bash
# Removes whatever is left of a kind cluster. Plain docker does it, so kind need not be built for this.
source "$(dirname "$0")/lib.sh"

mapfile -t containers < <(docker ps --all --quiet --filter "label=io.x-k8s.kind.cluster=$CLUSTER")
if ((${#containers[@]})); then
  say "Removing the kind cluster"
  docker rm --force --volumes "${containers[@]}" >/dev/null
fi
docker network rm "$CLUSTER" >/dev/null 2>&1 || true
