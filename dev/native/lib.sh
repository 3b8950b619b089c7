# Loads all parts of the native cluster, for a script that runs as root. Sourced.
# shellcheck shell=bash
source "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"
source "$ROOT/dev/native/layout.sh"
source "$ROOT/dev/native/cgroups.sh"
source "$ROOT/dev/native/network.sh"
source "$ROOT/dev/native/power.sh"
source "$ROOT/dev/vm/machine.sh"

export KUBECONFIG=$STATE/pki/admin.kubeconfig PATH=$STATE/bin:$PATH KUBECACHEDIR=$STATE/kubectl-cache
umask 022

# Runs the calling script again as root, with no other such script running.
# usage: become_root_alone "$@"
become_root_alone() {
  [ -z "${SANDGATE_LOCKED:-}" ] || return 0
  # --close, or the cluster's daemons would inherit the lock.
  as_root flock --close /run/sandgate-cluster.lock env SANDGATE_LOCKED=1 "$0" "$@"
  exit
}
