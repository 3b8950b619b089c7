# Gives a virtual workstation's Docker what it would pull and download. Sourced by workstation.sh.
# The two images are stand-ins, made of Debian's packages, conda-forge's Kubernetes and kind's own files.
# shellcheck shell=bash disable=SC2153

MIRROR_PORT=8000
KIND_NODE_PACKAGES=(ca-certificates conntrack containernetworking-plugins iproute2 iptables jq kmod netbase nftables procps
  runc systemd-sysv)

# usage: prepare_docker NAME KIND_NODE_FOLDER
prepare_docker() {
  local name=$1 home=$STATE/$1 release
  release=$(kubeadm version -o short)
  chroot "$home/root" usermod --append --groups docker dev
  printf '[global]\nindex-url = http://%s/simple\ntrusted-host = %s\n' "$MIRROR:$MIRROR_PORT" "$MIRROR" >"$home/root/etc/pip.conf"
  lay_out_base "$home/base"
  (lay_out_kind_node "$name" "$home/kind-node" "$2" "$release")

  # As with containerd, an engine on this machine fills the emulated one's folder. It runs no container.
  local engine=(nsenter --net="/run/netns/$HUB" chroot "$home/root" docker)
  # shellcheck disable=SC2016
  start_member "$name" "$HUB" unshare --mount --pid --fork sh -ec \
    'mount --bind "$0" "$0"; for each in dev sys; do mount --rbind /$each "$0/$each"; done; mount -t proc proc "$0/proc"
     cd "$0"; pivot_root . mnt; exec dockerd --bridge=none --iptables=false --ip-forward=false --storage-driver=overlay2' "$home/root"
  retry 60 "${engine[@]}" version || die "dockerd did not start. See $STATE/log/$name.log."
  tar --create -C "$home/base" . | "${engine[@]}" import --change "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin" \
    - "debian:$DEBIAN_RELEASE-slim" >/dev/null
  tar --create -C "$home/kind-node" . | "${engine[@]}" import --change 'ENV container=docker' \
    --change 'ENTRYPOINT ["/usr/local/bin/entrypoint", "/sbin/init"]' - "kindest/node:$release" >/dev/null
  stop_member "$name"
  rm -rf --one-file-system "$home"/{base,kind-node} "$home"/root/run/{docker*,containerd}

  start_member "$name" "$HUB" python3 -m http.server --bind "$MIRROR" --directory "$(mirror_folder)" "$MIRROR_PORT"
}

lay_out_base() {
  mkdir "$1"
  tar --extract --file "$CACHE/images/base-$DEBIAN_RELEASE.tar" --directory "$1"
  rm -f "$1"/etc/apt/sources.list.d/*
  echo "deb [trusted=yes] http://$MIRROR:$MIRROR_PORT/debian ./" >"$1/etc/apt/sources.list"
}

# Prints a folder with every package and wheel that the Dockerfile installs.
mirror_folder() {
  local folder packages wheel project
  folder=$CACHE/vm/mirror-$(target_inputs libraries | cut -c-12)
  if [ ! -d "$folder" ]; then
    rm -rf "$folder.partial"
    mkdir -p "$folder.partial"/{debian/partial,wheels}
    mapfile -t packages < <(tr -d '\\\n' <"$ROOT/Dockerfile" | grep -oP -- '--no-install-recommends \K[a-z0-9. -]+' | xargs -n1)
    (
      cd "$folder.partial" || exit
      apt-get -qq install --download-only --no-install-recommends -o APT::Sandbox::User=root -o Dir::State::status=/dev/null \
        -o "Dir::Cache::archives=$PWD/debian" usr-is-merged "${packages[@]}"
      (cd debian && apt-ftparchive packages . >Packages)
      "$ROOT/dev/uv.sh" tool run --python /usr/bin/python3 pip download --quiet --dest wheels \
        -r "$ROOT/requirements/build.txt" -r "$ROOT/requirements/image.txt"
      for wheel in wheels/*; do
        project=$(basename "$wheel" | cut -d- -f1 | tr 'A-Z_.' 'a-z--')
        install -D -m 644 -t "simple/$project" "$wheel"
      done
      rm -r wheels
    ) >&2
    mv "$folder.partial" "$folder"
  fi
  echo "$folder"
}

# usage: lay_out_kind_node NAME FOLDER KIND_NODE_FOLDER RELEASE
lay_out_kind_node() {
  local name=$1 node=$2 archive image program
  archive=$(root_archive "${KIND_NODE_PACKAGES[@]}")
  mkdir "$node"
  tar --extract --file "$archive" --directory "$node"
  cp -r "$3"/files/{etc,kind,usr} "$node/"
  chmod +x "$node"/usr/local/bin/* "$node"/kind/bin/*
  cp "$STATE"/bin/{containerd,containerd-shim-runc-v2,ctr} "$node/usr/local/bin/"
  cp "$STATE"/bin/{kubeadm,kubectl,kubelet} "$node/usr/bin/"
  mkdir -p "$node"/{opt/cni,etc/cni/net.d,etc/kubernetes/manifests,kind/manifests}
  ln -s /usr/lib/cni "$node/opt/cni/bin"
  echo -n "$4" >"$node/kind/version"
  sed -i -e /base_runtime_spec/d -e "s/sandbox_image = .*/sandbox_image = \"$PAUSE_IMAGE\"/" "$node/etc/containerd/config.toml"
  echo ReadKMsg=no >>"$node/etc/systemd/journald.conf"

  # In place of kind's own network plugin.
  echo '{"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "network", "namespace": "kube-system"}}' \
    >"$node/kind/manifests/default-cni.yaml"
  cp "$ROOT/dev/native/config/cni.conflist" "$ROOT/dev/vm/kind-network.sh" "$node/kind/"
  sed "s|@COMMAND@|/kind/kind-network.sh|" "$ROOT/dev/vm/daemon.service" >"$node/etc/systemd/system/pod-network.service"
  chroot "$node" systemctl --quiet --root=/ enable containerd kubelet pod-network undo-mount-hacks
  chroot "$node" systemctl --quiet --root=/ mask systemd-binfmt systemd-modules-load systemd-tmpfiles-setup getty.target

  start_containerd_for "$name" "$node"
  for image in $(kubeadm config images list --kubernetes-version "$4" 2>/dev/null | grep -E '/(kube-[a-z-]+|etcd):'); do
    program=$(basename "${image%:*}")
    [ "$program" = etcd ] && folder=$3 || folder=$STATE/bin
    # kube-proxy runs other programs. The rest need only the loader.
    tar --create --file "$node.layer" --dereference -C / lib64/ld-linux-x86-64.so.2
    [ "$program" != kube-proxy ] || cp "$archive" "$node.layer"
    tar --append --file "$node.layer" --transform 's|^|usr/local/bin/|' -C "$folder" "$program"
    write_image "$node.image" "$image" '{"Env": ["PATH=/usr/local/bin:/usr/sbin:/usr/bin"]}' <"$node.layer"
    node_exec "$name" ctr --namespace k8s.io images import "$node.image" >/dev/null
  done
  stop_member "$name"
  rm "$node".{image,layer}
}
