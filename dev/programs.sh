#!/usr/bin/env bash
# Builds programs from their Go modules, once per version, and prints the folder of each set.
# usage: programs.sh SET...     sets: kubectl, helm, kubernetes, containerd
set -euo pipefail
# shellcheck source=dev/versions.sh
source "$(dirname "$0")/versions.sh"
CACHE=${SANDGATE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/sandgate}
export CGO_ENABLED=0 GOFLAGS="-mod=mod -trimpath -buildvcs=false"

require() { printf 'module programs\ngo 1.26.0\nrequire %s %s\n' "$1" "$2" >go.mod; }

compile_kubernetes_commands() {
  local out=$1 stamp=k8s.io/component-base/version minor manifest
  shift
  minor=$(cut -d. -f2 <<<"$KUBERNETES_VERSION")
  require k8s.io/kubernetes "$KUBERNETES_VERSION"
  # Its go.mod points at staging folders that the module does not contain: use their releases.
  manifest=$(go list -m -f '{{.GoMod}}' "k8s.io/kubernetes@$KUBERNETES_VERSION")
  sed -n "s|^\s*\(k8s.io/[a-z-]*\) => ./staging.*|replace \1 => \1 v0.${KUBERNETES_VERSION#v1.}|p" "$manifest" >>go.mod
  go build -o "$out/" "-ldflags=-s -w -X $stamp.gitVersion=$KUBERNETES_VERSION -X $stamp.gitMajor=1 -X $stamp.gitMinor=$minor" \
    "${@/#/k8s.io/kubernetes/cmd/}"
}

compile_kubectl() { compile_kubernetes_commands "$1" kubectl; }

compile_kubernetes() {
  compile_kubernetes_commands "$1" kube-apiserver kube-controller-manager kube-scheduler kubelet kube-proxy
  go build -o "$1/etcd" "-ldflags=-s -w" go.etcd.io/etcd/server/v3
}

compile_containerd() {
  require github.com/containerd/containerd/v2 "$CONTAINERD_VERSION"
  go build -o "$1/" "-ldflags=-s -w" -tags no_btrfs,no_devmapper,no_zfs \
    github.com/containerd/containerd/v2/cmd/{containerd,containerd-shim-runc-v2,ctr}
}

compile_helm() {
  require helm.sh/helm/v4 "$HELM_VERSION"
  go build -o "$1/" "-ldflags=-s -w" helm.sh/helm/v4/cmd/helm
}

for set in "$@"; do
  case $set in
    kubectl | kubernetes) version=$KUBERNETES_VERSION ;;
    containerd) version=$CONTAINERD_VERSION ;;
    helm) version=$HELM_VERSION ;;
    *) echo "programs.sh: unknown set '$set'" >&2; exit 2 ;;
  esac
  folder=$CACHE/$set-$version
  if [ ! -d "$folder" ]; then
    echo "Building $set $version from source; this happens once." >&2
    mkdir -p "$CACHE"
    work=$(mktemp -d "$CACHE/building.XXXXXX")
    mkdir "$work/bin"
    (cd "$work" && "compile_$set" "$work/bin") >&2
    # The rename comes last, so an interrupted build is never mistaken for a finished one.
    mv -T "$work/bin" "$folder"
    rm -r "$work"
  fi
  echo "$folder"
done
