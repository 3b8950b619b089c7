#!/usr/bin/env bash
# Writes requirements/*.txt from pyproject.toml. Pins that still fit are kept.
# usage: lock.sh [--upgrade | --upgrade-package NAME]
source "$(dirname "$0")/lib.sh"
cd "$ROOT"

# Not uv.lock: that records the address of whichever package index made it.
compile() {
  dev/uv.sh pip compile --quiet --universal --generate-hashes --python-version 3.11 \
    --custom-compile-command "make lock" "$@"
}

say "Locking requirements/dev.txt"
compile pyproject.toml requirements/build.in requirements/tools.in --all-extras --group dev -o requirements/dev.txt "$@"

say "Locking requirements/image.txt and build.txt to the same versions"
compile pyproject.toml --extra operator --extra agent -c requirements/dev.txt --no-annotate -o requirements/image.txt
compile requirements/build.in -c requirements/dev.txt --no-annotate -o requirements/build.txt
