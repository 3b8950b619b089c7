# Boots a node, cuts its power, and enters it. Sourced.
# shellcheck shell=bash

# Prints the process of the node that is number 1 in the pid namespace just below ours, if the node is on.
node_init() {
  { member_pids "$1" | sed 's|.*|/proc/&/status|' | xargs -r grep -lsP '^NSpid:\t\d+\t1$' || true; } | cut -d/ -f3
}

power_on() {
  local node=$1
  plug_node "$node"
  cat /proc/sys/kernel/random/uuid >"$STATE/$node.boot-id"
  # setsid forks and exits, so no process but the node's own stays in its cgroup.
  start_member "$node" "$(node_namespace "$node")" unshare --mount --pid --uts --ipc --cgroup setsid --fork \
    bash "$STATE/$node/opt/init.sh" "$STATE/$node" "$node" "$(node_address "$node")" "$(<"$STATE/$node.boot-id")"
}

# After a short outage the API server still shows the last boot as Ready.
has_booted() {
  [ "$(kubectl get node "$1" --request-timeout=5s -o 'jsonpath={.status.nodeInfo.bootID}')" = "$(<"$STATE/$1.boot-id")" ] &&
    node_is_ready "$1"
}

await_boot() { retry 180 has_booted "$1" || die "$1 did not boot. See $STATE/log/$1.log and $STATE/$1/var/log."; }

power_off() (
  local init connection descriptor aborts=()
  init=$(node_init "$1")
  if [ -n "$init" ]; then
    # A process that waits for a FUSE server can outlast SIGKILL, so the node's connections are aborted too.
    # They are opened first, because afterwards a number may name someone else's.
    while read -r connection; do
      if { exec {descriptor}>"/proc/$init/root/sys/fs/fuse/connections/$connection/abort"; } 2>/dev/null; then
        aborts+=("$descriptor")
      fi
    done < <(awk '$5 ~ "^/(var|run|tmp)/" && / - fuse[. ]/ && !seen[$3]++ { print substr($3, 3) }' "/proc/$init/mountinfo")
    # With its first process the kernel kills all the others, so none lives to tidy up.
    kill -KILL "$init" || true
    for descriptor in "${aborts[@]}"; do echo 1 2>/dev/null 1>&"$descriptor" || true; done
  fi
  stop_member "$1"
  unplug_node "$1"
)

# usage: node_exec NODE COMMAND...
node_exec() {
  local node=$1 init
  if is_machine "$node"; then
    machine_exec "$@"
    return
  fi
  shift
  init=$(node_init "$node")
  [ -n "$init" ] || die "$node is off. Start it with: dev/node.sh boot $node"
  nsenter --target "$init" --mount --uts --ipc --net --pid --cgroup \
    env -i HOME=/root PATH=/opt/bin:/usr/sbin:/usr/bin:/sbin:/bin TERM="${TERM:-dumb}" \
    CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1 "$@"
}
