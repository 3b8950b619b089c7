#!/usr/bin/env bash
# Runs on each stand-in for a kind node: gives its pods a range, and a route to the other node's.
declare -A ranges=([sandgate-control-plane]=10.244.0.0/24 [sandgate-worker]=10.244.1.0/24)

sed "s|@POD_RANGE@|${ranges[$HOSTNAME]}|" /kind/cni.conflist >/etc/cni/net.d/10-pods.conflist
for other in "${!ranges[@]}"; do
  [ "$other" != "$HOSTNAME" ] || continue
  until read -r address _ < <(getent ahostsv4 "$other") && ip route replace "${ranges[$other]}" via "$address"; do sleep 2; done
done
exec sleep infinity
