#!/usr/bin/env bash
# Starts the local cluster unless it is healthy, and leaves its kubeconfig, kubectl and helm in .dev.
source "$(dirname "$0")/lib.sh"

backend=$(backend)
mkdir -p "$ROOT/.dev/bin"
for program in kubectl helm; do
  folder=$("$ROOT/dev/programs.sh" "$program")
  ln -sf "$folder/$program" "$ROOT/.dev/bin/"
done

kubeconfig=$("$ROOT/dev/$backend/up.sh")
# Clones share the cluster, so they share the file: none is left pointing at an address that has gone.
(umask 077 && echo "$kubeconfig" >"$CACHE/kubeconfig.$$")
mv "$CACHE/kubeconfig.$$" "$CACHE/kubeconfig"
ln -sf "$CACHE/kubeconfig" "$KUBECONFIG"
say "To use the $backend cluster: export KUBECONFIG=${KUBECONFIG@Q} PATH=${ROOT@Q}/.dev/bin:\$PATH"
