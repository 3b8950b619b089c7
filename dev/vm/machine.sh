# A Debian machine with systemd, cgroup v2 and AppArmor, under QEMU's software emulation. Sourced, as root.
# Its files are laid out in $STATE/NAME/root, and become its disk when it boots.
# shellcheck shell=bash disable=SC2153

MACHINE_PACKAGES=(apparmor ca-certificates conntrack containernetworking-plugins dbus fuse3 git iproute2 iptables kmod
  libseccomp2 netbase nftables openssh-server procps python3 runc systemd-sysv udev)

prepare_host() {
  [ "$(uname -m)" = x86_64 ] || die "the virtual machine is made of this machine's programs, and only for amd64."
  "$ROOT/dev/apt.sh" debian-archive-keyring e2fsprogs kmod mmdebstrap openssh-client qemu-system-x86
}

# Prints the path of a root file system's archive.
# usage: root_archive PACKAGE...
root_archive() {
  local archive
  archive=$CACHE/vm/root-$(echo "$DEBIAN_RELEASE $*" | digest | cut -c-12).tar
  mkdir -p "$CACHE/vm"
  [ -f "$archive" ] || unshare --mount "$ROOT/dev/native/base.sh" "$archive" "$@"
  echo "$archive"
}

# Prints the folder in which Debian's cloud kernel of that series is unpacked.
kernel_folder() {
  local folder=$CACHE/vm/linux-$1 latest=linux-image-$1-cloud-amd64 package
  [ "$1" != 6.1 ] || latest=linux-image-cloud-amd64
  if [ ! -d "$folder" ]; then
    package=$(apt-cache depends "$latest" 2>/dev/null | awk "/Depends: linux-image-$1\./ { print \$2 }") || true
    [ -n "$package" ] || die "apt has no Linux $1 for the cloud. On Debian 12 it has 6.1 and 6.12, after apt-get update."
    say "Fetching $package"
    rm -rf "$folder.partial"
    mkdir -p "$folder.partial"
    (
      cd "$folder.partial" || exit
      apt-get -qq -o APT::Sandbox::User=root download "$package"
      dpkg-deb --extract ./*.deb . && rm ./*.deb
      [ -d lib/modules ] || { mkdir -p lib && mv usr/lib/modules lib/; }
      depmod --basedir . "$(ls lib/modules)"
    ) >&2
    mv "$folder.partial" "$folder"
  fi
  echo "$folder"
}

# It has no default route.
# usage: lay_out_machine NAME KERNEL ADDRESS [PACKAGE...]
lay_out_machine() {
  local name=$1 home=$STATE/$1 root=$STATE/$1/root address=$3 archive kernel
  archive=$(root_archive "${MACHINE_PACKAGES[@]}" "${@:4}")
  kernel=$(kernel_folder "$2")
  mkdir -p "$root"
  tar --extract --file "$archive" --directory "$root" --xattrs --xattrs-include='*'
  cp -a "$kernel/lib/modules" "$root/usr/lib/"
  cp "$kernel"/boot/vmlinuz-* "$home/kernel"
  echo "$address" >"$home/address"

  echo "$name" >"$root/etc/hostname"
  printf '127.0.0.1 localhost\n%s %s\n' "$address" "$name" >"$root/etc/hosts"
  echo "nameserver 127.0.0.1" >"$root/etc/resolv.conf"
  printf '[Match]\nName=eth0\n[Network]\nAddress=%s/24\nLinkLocalAddressing=no\n' "$address" >"$root/etc/systemd/network/eth0.network"
  ssh-keygen -q -t ed25519 -N '' -f "$home/key"
  install -D -m 600 "$home/key.pub" "$root/root/.ssh/authorized_keys"
  echo "$name $(<"$root/etc/ssh/ssh_host_ed25519_key.pub")" >"$home/known_hosts"
  systemctl_in "$name" enable systemd-networkd
  systemctl_in "$name" mask apt-daily.timer apt-daily-upgrade.timer serial-getty@ttyS0.service systemd-networkd-wait-online.service
}

systemctl_in() { chroot "$STATE/$1/root" systemctl --quiet --root=/ "${@:2}"; }

# Its link is the tap device of its name, in that network namespace.
# usage: boot_machine NAME NETWORK_NAMESPACE MEMORY
boot_machine() {
  local name=$1 namespace=$2 home=$STATE/$1
  echo "$namespace" >"$home/namespace"
  mkfs.ext4 -q -d "$home/root" -E lazy_itable_init=0,lazy_journal_init=0 "$home/disk" 30G >/dev/null
  rm -rf --one-file-system "$home/root"
  # QEMU now and then runs kernel code that the other core has just patched, and the guest dies of an int3.
  for _ in 1 2 3; do
    start_machine "$@"
    retry 300 is_up_or_gone "$name" || break
    ! machine_exec "$name" true 2>/dev/null || return 0
    grep -q 'int3: ' "$STATE/log/$name.log" || break
    mv "$STATE/log/$name.log" "$STATE/log/$name.crashed.log"
  done
  die "$name did not boot. See the logs in $STATE/log."
}

is_up_or_gone() { machine_exec "$1" true || [ -z "$(member_pids "$1")" ]; }

start_machine() {
  local name=$1 namespace=$2 home=$STATE/$1
  # The kernel has NVMe built in, and so needs no initrd. A processor without AVX is quicker to emulate.
  start_member "$name" "$namespace" qemu-system-x86_64 -accel tcg,thread=multi -cpu Westmere -smp 2 -m "$3" \
    -nodefaults -display none -serial stdio -no-reboot -kernel "$home/kernel" \
    -append "root=/dev/nvme0n1 rw console=ttyS0 quiet net.ifnames=0 mitigations=off panic=-1" \
    -drive "file=$home/disk,if=none,id=disk,format=raw,cache=unsafe" -device nvme,drive=disk,serial=disk \
    -netdev "tap,id=link,ifname=$name,script=no,downscript=no" -device virtio-net-pci,netdev=link,romfile= \
    -device virtio-rng-pci
}

is_machine() { [ -f "$STATE/$1/namespace" ]; }

# usage: machine_exec NAME COMMAND...
machine_exec() {
  local name=$1 home=$STATE/$1
  shift
  nsenter --net="/run/netns/$(<"$home/namespace")" ssh -F /dev/null -i "$home/key" -o BatchMode=yes -o LogLevel=ERROR \
    -o "UserKnownHostsFile=$home/known_hosts" -o "HostKeyAlias=$name" -o ConnectTimeout=20 -o ServerAliveInterval=20 \
    -o ControlMaster=auto -o "ControlPath=$home/ssh" -o ControlPersist=60 "root@$(<"$home/address")" \
    "PATH=/opt/bin:\$PATH CONTAINERD_SUPPRESS_DEPRECATION_WARNINGS=1 exec ${*@Q}"
}

# Images are imported by a containerd on this machine, since an emulated one takes many minutes. This starts it
# with the pause image, and has `node_exec` reach it. Call it in a subshell, and end with: stop_member NAME
# usage: start_containerd_for NAME ROOT
start_containerd_for() {
  local run=$STATE/$1/run
  mkdir -p "$run"
  write_pause_image "$run/pause.tar"
  printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n' >"$run/config.toml"
  start_member "$1" "$HUB" unshare --mount containerd --config "$run/config.toml" --root "$2/var/lib/containerd" \
    --state "$run/state" --address "$run/socket"
  # shellcheck disable=SC2317
  node_exec() { unshare --mount ctr --address "$STATE/$1/run/socket" "${@:3}"; }
  retry 60 node_exec "$1" ctr version || die "containerd did not start. See $STATE/log/$1.log."
  node_exec "$1" ctr --namespace k8s.io images import "$run/pause.tar" >/dev/null
}

# The checkout's files as they are now, committed or not.
# usage: copy_checkout FOLDER
copy_checkout() {
  mkdir -p "$1"
  git -c "safe.directory=$ROOT" -C "$ROOT" ls-files -z --cached --others --exclude-standard |
    tar --create --null --ignore-failed-read --directory "$ROOT" --files-from - | tar --extract --no-same-owner --directory "$1"
}
