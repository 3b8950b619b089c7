#!/var/lib/sandgate/busybox sh
# The `sandgate` command inside a workspace. It only leaves Restriction Mode.
# shellcheck shell=busybox
home=/var/lib/sandgate

[ "$*" = "restriction disable" ] || {
  echo "usage: sandgate restriction disable    (other commands run outside the sandbox)" >&2
  exit 2
}
[ ! -e "$home/always-restricted" ] || {
  echo "sandgate: this workspace's restriction is ALWAYS, which never ends" >&2
  exit 1
}
read -r id </proc/sys/kernel/random/uuid
# The agent removes this flag once the secrets are gone, Lockdown is in force and the change is recorded.
while [ -e "$home/restricted" ]; do
  echo "$id leave" 1<>"$home/requests"
  sleep 0.1
done
