#!/usr/bin/env bash
# Removes whatever is left of a native cluster, in any state.
source "$(dirname "$0")/lib.sh"

# Looked for first, so that a machine that only ever ran kind is not asked for root.
[ -e "$STATE" ] || [ -e "/sys/class/net/$HOST_LINK" ] || [ -n "$(echo /run/netns/sandgate-{hub,node}*)$(find_cgroups)" ] || exit 0
become_root_alone "$@"

say "Removing the native cluster"
for node in "${NODES[@]}"; do power_off "$node"; done
stop_member
delete_hub
rm -rf --one-file-system "$STATE"
