#!/usr/bin/env bash
# Builds the images that changed, loads them into the nodes, and prints the product image's id.
source "$(dirname "$0")/lib.sh"

backend=$(backend)
exec "$ROOT/dev/$backend/images.sh"
