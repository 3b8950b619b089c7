# Paths and helpers that every script here shares. Sourced.
# shellcheck shell=bash disable=SC2034
set -euo pipefail
shopt -s inherit_errexit nullglob

ROOT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
CACHE=$(realpath -m "${SANDGATE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/sandgate}")
NODES=(node1 node2)
VIRTUAL_NODE=node3
# shellcheck source=dev/versions.sh
source "$ROOT/dev/versions.sh"

# Never the caller's own kubeconfig: these scripts delete things.
export KUBECONFIG=$ROOT/.dev/kubeconfig
export PATH=$ROOT/.dev/bin:$PATH:/usr/sbin:/sbin

say() { echo "==> $*" >&2; }
die() { echo "error: $*" >&2; exit 1; }
have() { command -v "$1" >/dev/null; }
digest() { sha256sum | cut -d' ' -f1; }

as_root() {
  if ((EUID == 0)); then
    "$@"
  else
    have sudo || die "$1 needs root, and there is no sudo."
    sudo --preserve-env SANDGATE_CACHE="$CACHE" "$@"
  fi
}

# usage: retry SECONDS COMMAND...
retry() {
  local deadline=$((SECONDS + $1))
  shift
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

docker_answers() { have docker && timeout 20 docker version >/dev/null 2>&1; }

# Prints the folder under dev/ that implements the cluster.
backend() {
  case ${SANDGATE_CLUSTER:-} in
    kind | native) echo "$SANDGATE_CLUSTER" ;;
    "") if ! have apt-get && docker_answers; then echo kind; else echo native; fi ;;
    *) die "SANDGATE_CLUSTER is '$SANDGATE_CLUSTER': use kind or native, or leave it unset." ;;
  esac
}

node_is_ready() {
  [ "$(kubectl get node "$1" --request-timeout=5s -o 'jsonpath={.status.conditions[?(@.type=="Ready")].status}')" = True ]
}

# A Node stays Ready for most of a minute after its kubelet has gone.
node_answers() { kubectl get --raw "/api/v1/nodes/$1/proxy/healthz" --request-timeout=5s && node_is_ready "$1"; }
