#!/usr/bin/env bash
# Loads the images that build.sh made into the nodes that lack them, and prints the product image's id.
# usage: load.sh FOLDER
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/image-lib.sh"
source "$ROOT/dev/native/loading.sh"

! is_machine "$VIRTUAL_NODE" || NODES+=("$VIRTUAL_NODE")
loaders=()
for node in "${NODES[@]}"; do
  load_node "$node" "$1" &
  loaders+=($!)
done
failed=
for loader in "${loaders[@]}"; do wait "$loader" || failed=1; done
[ -z "$failed" ] || die "the images were not loaded into every node."
manifest_of "$1" sandgate
