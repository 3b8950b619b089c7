# Loads the OCI layouts that build.sh made into a node's containerd. Sourced, after image-lib.sh.
# shellcheck shell=bash

# usage: manifest_of FOLDER TARGET
manifest_of() { jq -r '.manifests[0].digest' "$1/oci/$2$RELEASE/index.json"; }

# usage: load_node NODE FOLDER
load_node() {
  local node=$1 folder=$2 listing prefix target name
  listing=$(node_exec "$node" ctr --namespace k8s.io images list </dev/null | awk '{ print $1, $3 }')
  # The kubelet looks a short name up in its long form, which containerd has spelt out for the pause image.
  prefix=$(sed -n "s|$PAUSE_IMAGE .*||p" <<<"$listing")
  for target in "${TARGETS[@]}"; do
    name=$prefix${IMAGES[$target]}
    grep -qxF "$name $(manifest_of "$folder" "$target")" <<<"$listing" && continue
    say "Loading ${IMAGES[$target]} into $node"
    send_layout "$node" "$folder/oci/$target$RELEASE" "$name"
  done
}

send_layout() (
  local node=$1 layout=$2 name=$3 in_client=()
  parts=$(mktemp -d)
  trap 'rm -rf "$parts"' EXIT
  # Only ctr's own import accepts an archive that leaves blobs out. It is the default before containerd 2.
  [[ $(node_exec "$node" ctr images import --help </dev/null) != *--local* ]] || in_client=(--local)
  jq --arg name "$name" '.manifests[0].annotations = {"io.containerd.image.name": $name}' \
    "$layout/index.json" >"$parts/index.json"
  # Leaving out the blobs that the node has is what makes a small change quick.
  node_exec "$node" ctr --namespace k8s.io content list --quiet </dev/null | sed 's|^sha256:||' >"$parts/present"
  tar --create --exclude-from "$parts/present" -C "$parts" index.json -C "$layout" oci-layout blobs |
    node_exec "$node" ctr --namespace k8s.io images import "${in_client[@]}" - >/dev/null
)
