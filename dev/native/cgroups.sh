# Runs each member of the cluster (a node, or a control plane program) in a cgroup of its own. Sourced.
# The kernel thus knows which processes are ours, and no pid file can go stale.
# shellcheck shell=bash disable=SC2153

# Prints a line per hierarchy: its name under /sys/fs/cgroup, its mount options, and the cluster's cgroup in it.
plan_cgroups() {
  local options path name
  if [ -f /sys/fs/cgroup/cgroup.controllers ]; then
    # At the top, because a v2 cgroup with processes, such as the caller's, cannot hand controllers down.
    echo ". v2 /sys/fs/cgroup/$CGROUP"
    return
  fi
  # Below the caller's, so that its limits hold for the cluster too.
  while IFS=: read -r _ options path; do
    case $options in
      "") name=unified options=v2 ;;
      name=*) name=${options#name=} options=none,$options ;;
      *) name=$options ;;
    esac
    [ -f "/sys/fs/cgroup/$name/cgroup.procs" ] || continue
    [ -d "/sys/fs/cgroup/$name$path" ] || path= # a container may see its own cgroup as the top
    echo "$name $options /sys/fs/cgroup/$name${path%/}/$CGROUP"
  done </proc/self/cgroup
}

make_cgroup() {
  local hierarchy=$1 cgroup=$2 parent=${2%/*}
  [ ! -d "$cgroup" ] || return 0
  if [ "$hierarchy" = . ]; then
    sed -E 's/[a-z_]+/+&/g' "$parent/cgroup.controllers" >"$parent/cgroup.subtree_control" ||
      die "cannot enable cgroup controllers in $parent. In a container, move its processes into a child cgroup first."
  fi
  mkdir "$cgroup"
  if [ "$hierarchy" = cpuset ]; then # it starts empty, and an empty one admits no process
    cat "$parent/cpuset.cpus" >"$cgroup/cpuset.cpus"
    cat "$parent/cpuset.mems" >"$cgroup/cpuset.mems"
  fi
}

# usage: start_member NAME NETWORK_NAMESPACE COMMAND...
start_member() (
  local member=$1 namespace=$2 hierarchy cgroup
  shift 2
  while read -r hierarchy _ cgroup; do
    make_cgroup "$hierarchy" "$cgroup"
    make_cgroup "$hierarchy" "$cgroup/$member"
    echo "$BASHPID" >"$cgroup/$member/cgroup.procs"
  done <"$STATE/cgroups"
  cd "$STATE" || exit
  # GOGC trades memory for processor time, which is what the tests run short of.
  exec env -i GOGC=400 PATH="$STATE/bin:/usr/sbin:/usr/bin:/sbin:/bin" setsid --fork \
    nsenter --net="/run/netns/$namespace" "$@" </dev/null >>"$STATE/log/$member.log" 2>&1
)

# The functions below take a member's name, or nothing for the whole cluster.
# They search, and trust no record, because the state folder may be gone.
find_cgroups() {
  local top
  while read -r top; do
    [ ! -d "$top/${1:-}" ] || find "$top/${1:-}" -depth -type d 2>/dev/null || true
  done < <(find /sys/fs/cgroup -type d -name "$CGROUP" -prune 2>/dev/null)
}

member_pids() {
  # A process in a pid namespace that we cannot see is listed as 0, which kill takes for our own group.
  { find_cgroups "$@" | sed 's|$|/cgroup.procs|' | xargs -rd '\n' cat 2>/dev/null || true; } | awk '$1 > 0 && !seen[$1]++'
}

kill_and_remove_once() {
  local cgroup
  member_pids "$@" | xargs -r kill -KILL || true
  find_cgroups "$@" | while read -r cgroup; do
    # Under v1, a frozen process does not die until it is thawed.
    [ ! -f "$cgroup/freezer.state" ] || echo THAWED >"$cgroup/freezer.state"
  done
  find_cgroups "$@" | xargs -rd '\n' rmdir
}

stop_member() {
  retry 60 kill_and_remove_once "$@" || die "these processes of the cluster will not end: $(member_pids "$@" | xargs)"
}
