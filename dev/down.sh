#!/usr/bin/env bash
# Removes the local cluster. It tries both kinds, because Docker may have come or gone since the start.
source "$(dirname "$0")/lib.sh"

"$ROOT/dev/s3.sh" remove
"$ROOT/dev/native/down.sh"
if docker_answers; then "$ROOT/dev/kind/down.sh"; fi
rm -f "$KUBECONFIG" "$CACHE/kubeconfig"
