#!/usr/bin/env bash
# Joins a virtual machine to the native cluster as node3, or takes it away. `make images` comes first.
# usage: node.sh up KERNEL [--with-tests] | down      --with-tests puts the checkout and pytest in /opt/tests
source "$(dirname "$0")/../native/lib.sh"
source "$ROOT/dev/image-lib.sh"
source "$ROOT/dev/native/pki.sh"
source "$ROOT/dev/native/disk.sh"
source "$ROOT/dev/native/loading.sh"
node=$VIRTUAL_NODE
root=$STATE/$node/root

# As the caller, whose cache this is.
if [ "${1:-}" = up ] && [ -z "${SANDGATE_LOCKED:-}" ]; then
  [ "$(backend)" = native ] || die "the virtual node joins only the native cluster. Set SANDGATE_CLUSTER=native."
  prepare_host
  # A kernel that can give a pod a user namespace gets a runtime that can too.
  [ "${2:-}" = 6.1 ] || SANDGATE_RUNTIME=$("$ROOT/dev/programs.sh" containerd2 runc)
  export SANDGATE_RUNTIME
fi
become_root_alone "$@"

# usage: route add|delete
route() {
  local namespace way=("$(pod_range "$node")" via "$(node_address "$node")")
  ip route "$1" "${way[@]}"
  for namespace in "$HUB" "${NODES[@]/#/sandgate-}"; do ip -netns "$namespace" route "$1" "${way[@]}"; done
}

down() {
  [ -d "$STATE/$node" ] || return 0
  stop_member "$node"
  ip -netns "$HUB" link delete "$node" 2>/dev/null || true
  route delete 2>/dev/null || true
  kubectl delete node "$node" --ignore-not-found >/dev/null
  kubectl delete pods --all-namespaces --field-selector "spec.nodeName=$node" --force >/dev/null 2>&1
  rm -rf --one-file-system "${STATE:?}/$node"
}

configure_node() {
  local folder other unit
  mkdir -p "$root/opt/bin"
  cp "$STATE"/bin/{containerd,containerd-shim-runc-v2,ctr,kube-proxy,kubelet} "$root/opt/bin/"
  while read -r folder; do [ -z "$folder" ] || cp "$folder"/* "$root/opt/bin/"; done <<<"${SANDGATE_RUNTIME:-}"
  echo /opt/bin >"$root/etc/ld.so.conf.d/programs.conf"
  chroot "$root" ldconfig
  (cd "$STATE/pki" && new_node_identity "$node")
  configure_kubernetes "$node" "$root"
  # What the other nodes do without, because they share this machine.
  sed -i -E '/^(#|restrict_oom_score_adj|disable_apparmor)/d' "$root/etc/containerd/config.toml"
  cat "$ROOT/dev/vm/containerd.toml" >>"$root/etc/containerd/config.toml"
  sed -i -E -e '/^(oomScoreAdj|featureGates| +KubeletInUserNamespace):/d' -e 's/^cgroupDriver:.*/cgroupDriver: systemd/' \
    "$root/etc/kubernetes/kubelet.yaml"
  # Only pods that ask for it come to this slow node.
  echo "registerWithTaints: [{key: virtual, effect: NoSchedule}]" >>"$root/etc/kubernetes/kubelet.yaml"

  echo net.ipv4.ip_forward=1 >"$root/etc/sysctl.d/pods.conf"
  {
    printf '[Route]\nDestination=%s\n' "$SERVICE_RANGE"
    for other in "${NODES[@]}"; do printf '[Route]\nDestination=%s\nGateway=%s\n' "$(pod_range "$other")" "$(node_address "$other")"; done
  } >>"$root/etc/systemd/network/eth0.network"
  for unit in containerd "kube-proxy --config /etc/kubernetes/kube-proxy.yaml" \
    "kubelet --config /etc/kubernetes/kubelet.yaml --kubeconfig /etc/kubernetes/kubelet.kubeconfig --node-ip $(node_address "$node")"; do
    sed "s|@COMMAND@|/opt/bin/$unit|" "$ROOT/dev/vm/daemon.service" >"$root/etc/systemd/system/${unit%% *}.service"
    systemctl_in "$node" enable "${unit%% *}"
  done
}

import_images() (
  start_containerd_for "$node" "$root"
  load_node "$node" "$CACHE/images"
  stop_member "$node"
)

add_tests() {
  copy_checkout "$root/opt/tests"
  grep -ohE '^[A-Za-z0-9._-]+==[^ ]+' "$ROOT/requirements/dev.txt" >"$STATE/$node/versions.txt"
  "$ROOT/dev/uv.sh" pip install --quiet --python /usr/bin/python3 --target "$root/opt/tests/libraries" --link-mode copy \
    --constraint "$STATE/$node/versions.txt" --requirement "$ROOT/pyproject.toml" --extra agent \
    hypothesis pytest pytest-timeout pytest-xdist
  printf '/opt/tests/%s\n' libraries core fuse-agent cli operator >"$root/usr/lib/python3/dist-packages/tests.pth"
  chroot "$root" python3 -m compileall -qq -j0 /opt/tests || true
}

case ${1:-}:${3:-} in
  down:) down ;;
  up: | up:--with-tests)
    [ -f "$STATE/recipe" ] || die "there is no cluster. Run: make install"
    down
    say "Booting $node on Linux ${2:-}"
    lay_out_machine "$node" "${2:-}" "$(node_address "$node")"
    configure_node
    import_images
    [ -z "${3:-}" ] || add_tests
    ip -netns "$HUB" tuntap add "$node" mode tap
    ip -netns "$HUB" link set "$node" master switch up
    route add
    boot_machine "$node" "$HUB" 4G
    retry 400 node_is_ready "$node" || die "$node is not Ready. See: dev/node.sh exec $node journalctl -u kubelet"
    ;;
  *) die "usage: node.sh up KERNEL [--with-tests] | down" ;;
esac
