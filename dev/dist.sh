#!/usr/bin/env bash
# Builds what a release is made of, besides the images: the wheel, the chart, the schemas and the demo.
# usage: dist.sh [FOLDER]
source "$(dirname "$0")/lib.sh"
out=$(realpath -m "${1:-$ROOT/dist}")
cd "$ROOT"

helm=$(dev/programs.sh helm)/helm
.venv/bin/hatchling build --target wheel --directory "$out"
"$helm" package charts/sandgate --destination "$out"
cp -r schemas examples "$out"
install -D dev/demo.sh "$out/demo/demo.sh"
