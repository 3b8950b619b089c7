#!/usr/bin/env bash
# Builds an earlier commit's image as sandgate:COMMIT, loads it into the nodes, and prints the folder of its source.
# usage: release.sh COMMIT
source "$(dirname "$0")/lib.sh"
commit=${1:-}

[[ $commit =~ ^[0-9a-f]{7,40}$ ]] || die "usage: release.sh COMMIT, where COMMIT is a hash"
folder=$CACHE/releases/$commit
if [ ! -d "$folder" ]; then
  git -C "$ROOT" cat-file -e "$commit^{commit}" ||
    die "this clone lacks commit $commit. If it is shallow, run: git fetch --unshallow"
  mkdir -p "$CACHE/releases"
  work=$(mktemp -d "$folder.XXXXXX")
  git -C "$ROOT" archive "$commit" | tar -x -C "$work"
  mv -T "$work" "$folder"
fi
SANDGATE_RELEASE=$commit "$ROOT/dev/images.sh" >/dev/null
echo "$folder"
