#!/usr/bin/env bash
# Builds the images with Docker, loads them into the kind cluster, and prints the product image's id.
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/image-lib.sh"

kind=$("$ROOT/dev/programs.sh" kind)/kind
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
write_build_secrets "$scratch"

image_id() { docker image inspect --format '{{.Id}}' "$1"; }

for target in "${TARGETS[@]}"; do
  image=${IMAGES[$target]}
  inputs=$(target_inputs "$target")
  if [ "$(docker image inspect --format '{{index .Config.Labels "inputs"}}' "$image" 2>/dev/null)" != "$inputs" ]; then
    say "Building $target"
    docker_build "$target" "$image" --label "inputs=$inputs"
  fi

  # kind's own check compares ids that differ when Docker keeps its images in containerd, so each node keeps a note.
  note=/var/lib/loaded-$target$RELEASE
  loaded="$image $(image_id "$image")"
  for node in "${NODES[@]}"; do
    container=${CONTAINERS[$node]}
    [ "$(docker exec "$container" cat "$note" 2>/dev/null)" != "$loaded" ] || continue
    say "Loading $image into $node"
    "$kind" load docker-image --name "$CLUSTER" --nodes "$container" "$image" >&2
    docker exec --interactive "$container" tee "$note" <<<"$loaded" >/dev/null
  done
done
image_id "${IMAGES[sandgate]}"
