#!/usr/bin/env bash
# Loads the OCI layouts that build.sh made into the nodes that lack them, and prints the product image's id.
# usage: load.sh FOLDER
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/image-lib.sh"
folder=$1

manifest_of() { jq -r '.manifests[0].digest' "$folder/oci/$1$RELEASE/index.json"; }

load_node() {
  local node=$1 listing prefix target name
  listing=$(node_exec "$node" ctr --namespace k8s.io images list | awk '{ print $1, $3 }')
  # The kubelet looks a short name up in its long form, which containerd has spelt out for the pause image.
  prefix=$(sed -n "s|$PAUSE_IMAGE .*||p" <<<"$listing")
  for target in "${TARGETS[@]}"; do
    name=$prefix${IMAGES[$target]}
    grep -qxF "$name $(manifest_of "$target")" <<<"$listing" && continue
    say "Loading ${IMAGES[$target]} into $node"
    send_layout "$node" "$folder/oci/$target$RELEASE" "$name"
  done
}

send_layout() {
  local node=$1 layout=$2 name=$3 parts=$scratch/$1
  mkdir -p "$parts"
  jq --arg name "$name" '.manifests[0].annotations = {"io.containerd.image.name": $name}' \
    "$layout/index.json" >"$parts/index.json"
  # Leaving out the blobs that the node has is what makes a small change quick.
  node_exec "$node" ctr --namespace k8s.io content list --quiet | sed 's|^sha256:||' >"$parts/present"
  tar --create --exclude-from "$parts/present" -C "$parts" index.json -C "$layout" oci-layout blobs |
    node_exec "$node" ctr --namespace k8s.io images import "${in_client[@]}" - >/dev/null
}

# Only ctr's own import accepts an archive that leaves blobs out. It is the default before containerd 2.
in_client=()
[[ $(ctr images import --help) != *--local* ]] || in_client=(--local)

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

loaders=()
for node in "${NODES[@]}"; do
  load_node "$node" &
  loaders+=($!)
done
failed=
for loader in "${loaders[@]}"; do wait "$loader" || failed=1; done
[ -z "$failed" ] || die "the images were not loaded into every node."
manifest_of sandgate
