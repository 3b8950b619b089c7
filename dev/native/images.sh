#!/usr/bin/env bash
# Builds the images without a Docker engine, loads them into the native cluster, and prints the product image's id.
source "$(dirname "$0")/../lib.sh"

"$ROOT/dev/apt.sh" buildah debian-archive-keyring jq mmdebstrap
folder=$CACHE/images
mkdir -p "$folder"
# Clones share the folder, and must not load each other's builds.
exec {lock}>"$folder/lock"
flock "$lock"
as_root "$ROOT/dev/native/build.sh" "$folder"
as_root "$ROOT/dev/native/load.sh" "$folder"
