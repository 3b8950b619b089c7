# Lays out a node's root folder, which outlasts its reboots. Sourced.
# shellcheck shell=bash disable=SC2153

# No registry is in reach, so the image that holds a pod's namespaces is made from a static init.
write_pause_image() {
  tar --create --dereference -C "$(dirname "$(command -v catatonit)")" catatonit |
    write_image "$1" "$PAUSE_IMAGE" '{"User": "65535:65535", "Entrypoint": ["/catatonit", "-P"]}'
}

# usage: write_image ARCHIVE NAME CONFIGURATION <LAYER.tar
write_image() (
  local archive=$1
  mkdir "$archive.parts" && cd "$archive.parts" || exit
  cat >layer.tar
  jq -n --arg architecture "$(kubectl version --client -o json | jq -r '.clientVersion.platform | ltrimstr("linux/")')" \
    --arg layer "sha256:$(digest <layer.tar)" --argjson config "$3" \
    '{os: "linux", $architecture, rootfs: {type: "layers", diff_ids: [$layer]}, $config}' >config.json
  jq -n --arg name "$2" '[{RepoTags: [$name], Config: "config.json", Layers: ["layer.tar"]}]' >manifest.json
  tar --create --file "$archive" -- *
  rm -r "$archive.parts"
)

create_disk() {
  local node=$1 root=$STATE/$1 file
  mkdir -p "$root"/{dev,proc,root,run,sys,tmp,opt,etc,var/{lib,log}}
  chmod 1777 "$root/tmp"
  ln -s ../run "$root/var/run"
  cp -al "$STATE/bin" "$root/opt/bin"
  cp "$ROOT/dev/native/init.sh" "$root/opt/init.sh"
  cp "$STATE/cgroups" "$root/etc/cgroups"
  write_pause_image "$root/opt/pause.tar"

  # What programs from this machine's /usr expect to find.
  for file in group ld.so.cache os-release passwd protocols services; do
    [ ! -e "/etc/$file" ] || cp "/etc/$file" "$root/etc/"
  done
  [ ! -d /etc/alternatives ] || cp -a /etc/alternatives "$root/etc/"
  openssl rand -hex 16 >"$root/etc/machine-id"
  printf '127.0.0.1 localhost\n%s %s\n' "$(node_address "$node")" "$node" >"$root/etc/hosts"
  echo "nameserver 127.0.0.1" >"$root/etc/resolv.conf"
  configure_kubernetes "$node" "$root"
}

# usage: configure_kubernetes NODE ROOT
configure_kubernetes() {
  local node=$1 root=$2
  mkdir -p "$root"/etc/{cni/net.d,containerd,kubernetes}
  cp "$STATE"/pki/{ca.crt,kube-proxy.kubeconfig} "$root/etc/kubernetes/"
  cp "$STATE/pki/$node.kubeconfig" "$root/etc/kubernetes/kubelet.kubeconfig"
  cp "$STATE/pki/$node-server.crt" "$root/etc/kubernetes/kubelet.crt"
  cp "$STATE/pki/$node-server.key" "$root/etc/kubernetes/kubelet.key"
  configure "$node" cni.conflist >"$root/etc/cni/net.d/10-pods.conflist"
  configure "$node" containerd.toml >"$root/etc/containerd/config.toml"
  configure "$node" kubelet.yaml >"$root/etc/kubernetes/kubelet.yaml"
  configure "$node" kube-proxy.yaml >"$root/etc/kubernetes/kube-proxy.yaml"
  if [[ $KUBERNETES_VERSION == 1.30* ]]; then
    # That release has kube-proxy's nftables mode behind a gate, and lacks this setting of the kubelet.
    echo "featureGates: {NFTablesProxyMode: true}" >>"$root/etc/kubernetes/kube-proxy.yaml"
    sed -i /^failCgroupV1:/d "$root/etc/kubernetes/kubelet.yaml"
  fi
}

configure() {
  sed -e "s|@POD_RANGE@|$(pod_range "$1")|" -e "s|@PAUSE_IMAGE@|$PAUSE_IMAGE|" "$ROOT/dev/native/config/$2"
}
