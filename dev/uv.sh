#!/usr/bin/env bash
# Runs the machine's uv, or else a private copy that it installs first.
# usage: uv.sh ARGUMENT...
source "$(dirname "$0")/lib.sh"

# Versions without dependency groups cannot read this project.
if [[ $(uv pip compile --help 2>/dev/null) == *--group* ]]; then
  exec uv "$@"
fi

folder=$CACHE/uv-$UV_VERSION
if [ ! -x "$folder/bin/uv" ]; then
  "$ROOT/dev/apt.sh" python3 python3-venv ca-certificates
  say "Installing uv $UV_VERSION into $folder"
  python3 -m venv "$folder"
  "$folder/bin/pip" install --quiet --disable-pip-version-check "uv==$UV_VERSION" >&2
fi
exec "$folder/bin/uv" "$@"
