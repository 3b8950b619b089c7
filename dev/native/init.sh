#!/usr/bin/env bash
# A node's first process: enters its root folder, mounts what a machine has, and keeps its daemons running.
# It runs from a copy in that folder, in new namespaces, and so sources nothing.
# usage: init.sh ROOT NAME ADDRESS BOOT_ID
set -euo pipefail
root=$1 name=$2 address=$3 boot_id=$4
((BASHPID == 1)) || { echo "init.sh is started by dev/node.sh boot" >&2; exit 2; }

read_only() { mount --bind -o ro "$1" "$2"; }

# usage: pretend SYSCTL VALUE
pretend() {
  local file
  file=$(mktemp /run/sysctl.XXXXXX)
  echo "$2" >"$file"
  read_only "$file" "/proc/sys/$1"
}

# A root of its own keeps hostPath volumes off this machine, and holds none of this machine's mounts open.
enter_root() {
  local folder
  mount --bind "$root" "$root"
  cd "$root"
  for folder in usr bin sbin lib lib64; do
    if [ -L "/$folder" ]; then
      ln -sfn "$(readlink "/$folder")" "$folder"
    elif [ -d "/$folder" ]; then
      mkdir -p "$folder"
      read_only "/$folder" "$folder"
    fi
  done
  mount --rbind /dev dev
  mount -t proc proc proc
  mount -t sysfs sysfs sys
  mount -t tmpfs -o mode=755 tmpfs run
  pivot_root . .
  umount --lazy .
  cd /
  export PATH=/opt/bin:/usr/sbin:/usr/bin:/sbin:/bin
  hash -r
}

mount_cgroups_v1() {
  local hierarchy options controller
  mount -t tmpfs -o mode=755 tmpfs /sys/fs/cgroup
  while read -r hierarchy options _; do
    mkdir "/sys/fs/cgroup/$hierarchy"
    if [ "$options" = v2 ]; then
      mount -t cgroup2 cgroup2 "/sys/fs/cgroup/$hierarchy"
    else
      mount -t cgroup -o "$options" cgroup "/sys/fs/cgroup/$hierarchy"
    fi
    if [[ $hierarchy == *,* ]]; then
      for controller in ${hierarchy//,/ }; do ln -s "$hierarchy" "/sys/fs/cgroup/$controller"; done
    fi
  done </etc/cgroups
}

mount_cgroups_v2() {
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  # Only a cgroup without processes can hand controllers down.
  mkdir /sys/fs/cgroup/system
  echo 1 >/sys/fs/cgroup/system/cgroup.procs
  retry_until enable_controllers
}

enable_controllers() {
  sed -E 's/[a-z_]+/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
}

retry_until() { until "$@" >/dev/null 2>&1; do sleep 0.1; done; }

supervise() {
  while true; do
    "$@" >>"/var/log/$1.log" 2>&1 || echo "$1 exited with status $?"
    sleep 1
  done &
}

enter_root
if grep -q '^\. ' /etc/cgroups; then mount_cgroups_v2; else mount_cgroups_v1; fi
[ ! -d /sys/fs/fuse/connections ] || mount -t fusectl fusectl /sys/fs/fuse/connections

echo "$name" >/proc/sys/kernel/hostname
echo 1 >/proc/sys/net/ipv4/ip_forward
# These belong to the whole machine. The kubelet insists on its own values, so it is shown them.
read_only /proc/sys/kernel /proc/sys/kernel
read_only /proc/sys/vm /proc/sys/vm
pretend vm/overcommit_memory 1
pretend vm/panic_on_oom 0
pretend kernel/panic 10
pretend kernel/panic_on_oops 1
pretend kernel/keys/root_maxkeys 1000000
pretend kernel/keys/root_maxbytes 25000000
pretend kernel/random/boot_id "$boot_id"
# Bidirectional volumes need shared mounts. unshare has already cut them off from this machine's.
mount --make-rshared /
[ ! -s /etc/fstab ] || mount --all

supervise containerd
retry_until test -S /run/containerd/containerd.sock
ctr --namespace k8s.io images import /opt/pause.tar
supervise kube-proxy --config /etc/kubernetes/kube-proxy.yaml
supervise kubelet --config /etc/kubernetes/kubelet.yaml --kubeconfig /etc/kubernetes/kubelet.kubeconfig --node-ip "$address"
wait
