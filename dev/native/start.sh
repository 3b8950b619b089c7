#!/usr/bin/env bash
# Keeps a healthy native cluster, or else starts a new one. Prints its kubeconfig.
# usage: start.sh PROGRAM_FOLDER...
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/native/pki.sh"
source "$ROOT/dev/native/disk.sh"
source "$ROOT/dev/native/control-plane.sh"
become_root_alone "$@"

# The folders' names hold the programs' versions, so asking for another release replaces the cluster.
recipe=$(cd "$ROOT/dev" && echo "${*##*/}" | cat - native/{cgroups,control-plane,disk,init,layout,network,pki}.sh native/config/* | digest)

is_healthy() {
  local member
  [ "$(cat "$STATE/recipe")" = "$recipe" ] || return
  for member in "${CONTROL_PLANE[@]}" "${NODES[@]}"; do
    [ -n "$(member_pids "$member")" ] || return
  done
  # Without the link, a request for the API server would leave by this machine's default route.
  [[ $(ip route get "$API_ADDRESS") == *"dev $HOST_LINK "* ]] && [ -e "/run/netns/$HUB" ] || return
  retry 10 api_is_ready || return
  for member in "${NODES[@]}"; do
    retry 10 node_answers "$member" || return
  done
}

create_state() {
  local folder
  mkdir -p "$STATE"/{bin,log,pki}
  chmod 700 "$STATE"
  for folder in "$@"; do
    cp -l "$folder"/* "$STATE/bin/" 2>/dev/null || cp --remove-destination "$folder"/* "$STATE/bin/"
  done
  plan_cgroups >"$STATE/cgroups"
  (cd "$STATE/pki" && create_pki)
}

if is_healthy 2>/dev/null; then
  say "The cluster is already running."
else
  "$ROOT/dev/native/down.sh"
  say "Starting the control plane"
  create_state "$@"
  create_hub
  start_control_plane
  say "Booting ${NODES[*]}"
  for node in "${NODES[@]}"; do
    create_disk "$node"
    power_on "$node"
  done
  for node in "${NODES[@]}"; do await_boot "$node"; done
  retry 60 kubectl get serviceaccount default || die "the controller manager did not start. See $STATE/log."
  echo "$recipe" >"$STATE/recipe"
fi
cat "$KUBECONFIG"
