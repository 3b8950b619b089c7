#!/usr/bin/env bash
# Builds the images with buildah, each into an OCI layout at FOLDER/oci/TARGET. Needs root.
# usage: build.sh FOLDER
source "$(dirname "$0")/../lib.sh"
source "$ROOT/dev/image-lib.sh"
folder=$1
base=sandgate-base:$DEBIAN_RELEASE

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# A store of our own, in a mount namespace of its own, leaves the machine's images and mounts alone.
buildah() {
  unshare --mount buildah --root "$folder/store" --runroot "$scratch/run" --storage-driver overlay "$@"
}

import_base() {
  local container archive=$folder/base-$DEBIAN_RELEASE.tar
  [ -f "$archive" ] || unshare --mount "$ROOT/dev/native/base.sh" "$archive"
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$archive" /
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" "$base" >/dev/null
}

image_id() { buildah images --quiet --no-trunc "$1" 2>/dev/null; }

# usage: build_stage TARGET [BUILDAH_ARGUMENT...]
build_stage() {
  local target=$1 tag=stage-$1$RELEASE previous files
  shift
  [ -v SECRETS ] || write_build_secrets "$scratch"
  image_id "$base" >/dev/null || import_base
  previous=$(image_id "$tag") || true
  files=$(ulimit -Hn) # buildah otherwise raises the limit, which a container may forbid
  say "Building $target"
  buildah build --layers --force-rm --pull-never --isolation chroot --ulimit "nofile=$files:$files" \
    --build-arg "BASE=$base" "${SECRETS[@]}" --target "$target" --tag "$tag" "$@" "$SOURCE" >&2
  if [ -n "$previous" ] && [ "$previous" != "$(image_id "$tag")" ]; then
    buildah rmi "${previous#sha256:}" >/dev/null 2>&1 || true # refused while another image is built on it
  fi
}

# buildah rereads every library to check its cache, so it is not asked about stages that are known to be current.
build_product() {
  local own=
  # An earlier release shares the checkout's stages, unless they are built from something else.
  if [ -z "$RELEASE" ] || ! is_current libraries libraries; then
    if_changed toolchain build_stage toolchain
    if_changed libraries build_stage libraries
    own=$RELEASE
  fi
  build_stage sandgate --build-arg "TOOLCHAIN=stage-toolchain$own" --build-arg "LIBRARIES=stage-libraries$own"
}

build_layout() {
  local target=$1 layout=$folder/oci/$1$RELEASE manifest used blob
  if [ "$target" = sandgate ]; then build_product; else build_stage "$target"; fi
  # Uncompressed layers keep their digests, so the ones already in the layout are not written again.
  rm -f "$layout/index.json"
  buildah push --quiet --disable-compression "stage-$target$RELEASE" "oci:$layout"
  manifest=$(jq -r '.manifests[0].digest' "$layout/index.json")
  used="$manifest $(<"$layout/blobs/${manifest/://}")"
  for blob in "$layout"/blobs/sha256/*; do
    [[ $used == *"${blob##*/}"* ]] || rm "$blob"
  done
}

inputs_of() { echo "$base $(target_inputs "$1")"; }

# usage: is_current TARGET STAMP
is_current() { [ "$(cat "$folder/$2.inputs" 2>/dev/null)" = "$(inputs_of "$1")" ]; }

# usage: if_changed TARGET COMMAND...
if_changed() {
  local stamp=$folder/$1$RELEASE.inputs inputs
  ! is_current "$1" "$1$RELEASE" || return 0
  inputs=$(inputs_of "$1")
  shift
  rm -f "$stamp"
  "$@"
  echo "$inputs" >"$stamp"
}

mkdir -p "$folder/oci"
for target in "${TARGETS[@]}"; do
  if_changed "$target" build_layout "$target"
done
