# The parent of one supervised command. The launcher starts it, and node/commands/slots.py is the other end.
# It holds the command's pipes open, so that they lose nothing while the agent restarts.
# Its variables are prefixed, since the workspace's own may have any other name.
# shellcheck shell=bash
sandgate_busybox=/var/lib/sandgate/busybox
sandgate_slot=/var/lib/sandgate/slots/$1

# Survive a signal to every process, so as to report what it did to the command.
trap : HUP INT QUIT TERM USR1 USR2
exec 5<>"$sandgate_slot.script" 6<>"$sandgate_slot.status" 9<>"$sandgate_slot.done"
exec 7<>"$sandgate_slot.stdout" 8<>"$sandgate_slot.stderr"

# This shell waits for a script from the agent, which ends by executing the command in its place.
(
  # Opening it both ways first keeps the other two opens from blocking.
  exec 3<>"$sandgate_slot.stdin"
  exec <"$sandgate_slot.stdin"
  exec 3>"$sandgate_slot.stdin" 4<>"$sandgate_slot.eof" >"$sandgate_slot.stdout" 2>"$sandgate_slot.stderr"
  # shellcheck disable=SC2034
  read -r sandgate_pid sandgate_rest </proc/self/stat
  echo "ready $sandgate_pid" >&6
  exec "$sandgate_busybox" setsid "$sandgate_busybox" sh "$sandgate_slot.script" 5>&- 6>&- 7>&- 8>&- 9>&-
)
sandgate_status=$?
exec 3<"$sandgate_slot.stdout" 4<"$sandgate_slot.stderr"
echo "exit $sandgate_status" >&6

until read -r sandgate_word <&9; do :; done
[ "$sandgate_word" = drain ] || exit 0
# Background children still hold the output. With no reader, their next write would kill them.
trap '' TERM
exec 5>&- 6>&- 7>&- 8>&- 9>&-
(cat <&3 &)
exec cat <&4
