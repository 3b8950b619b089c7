#!/usr/bin/env bash
# Does what a newcomer does, in a virtual machine and as a user with sudo. It replaces the local cluster.
# usage: workstation.sh demo|kind [--no-run]      With --no-run it only boots. `make down` removes it.
#        workstation.sh as-user SCRIPT            Runs more in its checkout.
source "$(dirname "$0")/../native/lib.sh"
source "$ROOT/dev/image-lib.sh"
source "$ROOT/dev/native/disk.sh"
source "$ROOT/dev/vm/docker.sh"
name=workstation
root=$STATE/$name/root
# This machine's end of the link, and the virtual machine's. The cluster inside has the usual ranges.
MIRROR=10.234.0.1 address=10.234.0.2
# Installed beforehand, since nothing can be fetched from inside.
PACKAGES=(buildah catatonit debian-archive-keyring docker.io jq lua5.1 make mmdebstrap openssl python3-pip python3-venv sudo)

as_user() {
  machine_exec "$name" runuser --login dev --command \
    "cd ${ROOT@Q} && export KUBERNETES_VERSION=$KUBERNETES_VERSION && $1"
}

case ${1:-}:$#:${2:-} in
  as-user:2:*)
    if ((EUID == 0)); then as_user "$2"; else as_root "$0" "$@"; fi
    exit
    ;;
  demo:1: | kind:1: | demo:2:--no-run | kind:2:--no-run) ;;
  *) die "usage: workstation.sh demo|kind [--no-run] | as-user SCRIPT" ;;
esac

# As the caller, whose cache this is.
if [ -z "${SANDGATE_LOCKED:-}" ]; then
  prepare_host
  sets=(kubernetes kubectl helm etcd containerd)
  [ "$1" = demo ] || { "$ROOT/dev/apt.sh" apt-utils && sets+=(kind kind-node); }
  SANDGATE_PROGRAMS=$("$ROOT/dev/programs.sh" "${sets[@]}")
  export SANDGATE_PROGRAMS
fi
become_root_alone "$@"
mapfile -t programs <<<"$SANDGATE_PROGRAMS"

# The checkout keeps its path, so that its .venv works there.
add_user() {
  local cache=$root/home/dev/.cache/sandgate
  chroot "$root" useradd --create-home --shell /bin/bash dev
  echo 'dev ALL=(ALL:ALL) NOPASSWD: ALL' >"$root/etc/sudoers.d/dev"
  copy_checkout "$root$ROOT"
  cp -a "$ROOT/.venv" "$root$ROOT/"
  mkdir -p "$cache/images"
  cp -a "${programs[@]}" "$cache/"
  chroot "$root" python3 -m compileall -qq "$ROOT"/{core,cli,tests/cluster}
  chroot "$root" chown -R dev: "$ROOT" /home/dev
  chroot "$root" sh -c "cd ${ROOT@Q} && while cd .. && chmod o+x . && [ \$PWD != / ]; do :; done"
  [ "$1" = kind ] || cp -a "$CACHE"/images/{oci,*.inputs} "$cache/images/"
}

"$ROOT/dev/native/down.sh"
mkdir -p "$STATE"/{bin,log}
chmod 700 "$STATE"
find "${programs[@]}" -maxdepth 1 -type f ! -name etcd -exec cp -t "$STATE/bin" {} +
plan_cgroups >"$STATE/cgroups"
# Nothing joins this namespace to the rest of this machine.
ip netns add "$HUB"
ip -netns "$HUB" tuntap add "$name" mode tap
ip -netns "$HUB" address add "$MIRROR/24" dev "$name"
ip -netns "$HUB" link set "$name" up

say "Booting a workstation"
lay_out_machine "$name" 6.1 "$address" "${PACKAGES[@]}"
add_user "$1"
if [ "$1" = kind ]; then
  prepare_docker "$name" "${programs[-1]}"
else
  systemctl_in "$name" disable docker.service docker.socket containerd.service
fi
boot_machine "$name" "$HUB" 10G
[ -z "${2:-}" ] || exit 0

if [ "$1" = demo ]; then
  as_user 'make demo down'
else
  retry 300 as_user 'docker version' || die "Docker did not start. See: $0 as-user 'sudo journalctl -u docker'"
  as_user 'export SANDGATE_CLUSTER=kind SANDGATE_TEST_PATIENCE=300 && make install && CI=true .venv/bin/pytest --timeout=0 tests/cluster/test_manual.py -k tutorial && make down'
fi
"$ROOT/dev/native/down.sh"
