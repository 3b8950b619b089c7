# A workspace's first process. It goes through the start order, restarts the command and reaps orphans.
# It runs on the static busybox beside it, so the image needs no shell. launcher.py is the other end.
# Its variables are prefixed, since the workspace's own may have any other name.
# shellcheck shell=bash

sandgate_home=/var/lib/sandgate
read -r sandgate_id </proc/sys/kernel/random/uuid

# All output passes through here. Anyone in the namespace can read the container's log, so the agent decides
# whether output reaches it. When that changes, the agent kills `tee`, and the loop checks the flag again.
# The agent gets a copy, for those who may enter. Holding its pipe open keeps that while the agent restarts.
relay() {
  trap '' TERM
  exec 8<>"$sandgate_home/output"
  while :; do
    if [ -e "$sandgate_home/logged" ]; then exec 7>&1; else exec 7>/dev/null; fi
    tee "$sandgate_home/output" >&7 && break
  done 2>/dev/null
}

# Starts a supervisor for each slot that the agent has asked for. See `run` for why it does not use `&`.
# It is a subshell because a trap that runs inside another makes this shell report wrong exit statuses.
start_supervisors() (
  while read -r -t 0 && read -r -t 1 sandgate_slot; do
    true < <(exec "$sandgate_home/busybox" sh "$sandgate_home/supervisor" "$sandgate_slot" \
      </dev/null >/dev/null 2>&1 3>&- 4>&- 5>&- 6>&-)
  done <>"$sandgate_home/slots/requests"
)
# Without `command eval`, a fork that fails would end this shell, and the container with it.
trap 'sandgate_signalled=yes; command eval start_supervisors' USR1

# Waits for a child, however often the agent's signal interrupts the wait.
await() {
  while :; do
    sandgate_signalled=
    wait "$1"
    sandgate_waited_status=$?
    [ "$sandgate_waited_status$sandgate_signalled" = 138yes ] || return "$sandgate_waited_status"
  done
}

# Repeats a request until the agent answers it, or for $2 seconds. Leaves the answer in $sandgate_answer.
ask() {
  exec 5<>"$sandgate_home/requests" 6<>"$sandgate_home/answers"
  sandgate_waited=0
  while [ "$sandgate_waited" != "${2:-}" ]; do
    echo "$sandgate_id $1" >&5
    # An idle pod may wait for days, so ask less often after a while. The agent saves the request.
    [ -z "${2:-}" ] && [ "$sandgate_waited" -ge 10 ] && sandgate_timeout=30 || sandgate_timeout=1
    while IFS=' ' read -r -t "$sandgate_timeout" sandgate_to sandgate_about sandgate_answer <&6; do
      [ "$sandgate_to $sandgate_about" = "$sandgate_id $1" ] && break 2
    done
    sandgate_answer=
    sandgate_waited=$((sandgate_waited + 1))
  done
  exec 5>&- 6>&-
}

# Runs a program to its end, while this shell can still handle signals.
# A plain `&` would not do: it makes the program ignore SIGINT permanently.
run() {
  exec 4< <(trap : TERM; trap - USR1; ("$@") </dev/null >&3 2>&3 3>&- 4>&- 5>&- 6>&-; echo $?)
  start_waiter
  await "$sandgate_waiter"
}

# Starts a child that ends with the program, and with its status.
start_waiter() {
  (trap '' TERM; read -r sandgate_status <&4; exit "${sandgate_status:-137}") &
  sandgate_waiter=$!
  exec 4<&-
}

# An empty pipe is not enough: `tee` may have read the output, and not yet have had its turn to write it.
is_relay_idle() {
  ! read -r -t 0 <"/proc/$$/fd/3" || return
  for sandgate_process in /proc/[0-9]*; do
    [ "$sandgate_process/fd/0" -ef "/proc/$$/fd/3" ] || continue
    read -r _ _ sandgate_state _ <"$sandgate_process/stat" && [ "$sandgate_state" = S ] || return
  done
}

# Lets the last output reach the log. On a busy node the relay may wait long for its turn.
await_relay() {
  for _ in $(seq 60); do
    ! is_relay_idle || break
    sleep 0.05
  done 2>/dev/null
}

stop() {
  trap : TERM INT
  trap '' USR1
  [ -n "${sandgate_started:-}" ] || exit 0
  # The signal may have come just after a program was started.
  [ ! -e "/proc/$$/fd/4" ] || start_waiter
  sandgate_interrupted=${sandgate_waiter:-}
  # Ask why the pod is stopping. If no answer comes, assume that its files are still wanted.
  ask stop 5
  sandgate_ending=${sandgate_answer:-Replaced}
  if [ "$sandgate_ending" = Deleted ] && [ -x /etc/sandbox.d/teardown ]; then
    run "$sandgate_home/enter" /etc/sandbox.d/teardown || echo "sandgate: teardown exited with status $?" >&2
  fi
  kill -TERM -1 2>/dev/null
  read -r sandgate_grace <"$sandgate_home/grace"
  # Kill what is left after half the grace period, so that the checkpoint has the other half.
  [ "$sandgate_ending" != Replaced ] || (sleep $((sandgate_grace / 2)) && kill -KILL -1) 2>/dev/null &
  # Wait only for the program that was running: the relay and interactive shells ignore SIGTERM.
  [ -z "$sandgate_interrupted" ] || wait "$sandgate_interrupted"
  await_relay
  if [ "$sandgate_ending" = Replaced ]; then
    kill -KILL -1 2>/dev/null
    # The files go with this process, so it stays until they are stored, or until it is killed.
    ask stopped
  fi
  exit 0
}
trap stop TERM INT

idle() {
  while :; do
    sleep inf &
    await $!
  done
}

ask start
exec 3> >(relay)
sandgate_started=yes
[ "$sandgate_answer" = go ] || {
  echo "sandgate: $sandgate_answer" >&3
  idle
}

if [ -x /etc/sandbox.d/setup ] && [ ! -e "$sandgate_home/skip-setup" ]; then
  run "$sandgate_home/enter" /etc/sandbox.d/setup || {
    # The container stays, so that someone can look at what went wrong.
    ask "failed:$?"
    idle
  }
fi
ask running

[ -s "$sandgate_home/command" ] || idle
sandgate_pause=1
while :; do
  sandgate_since=$(date +%s)
  run "$sandgate_home/command"
  sandgate_status=$?
  [ $(($(date +%s) - sandgate_since)) -gt 10 ] && sandgate_pause=1
  echo "sandgate: the command exited with status $sandgate_status; it starts again in $sandgate_pause s" >&3
  echo "$sandgate_id exited:$sandgate_status" 1<>"$sandgate_home/requests"
  sleep "$sandgate_pause" &
  await $!
  sandgate_pause=$((sandgate_pause < 8 ? sandgate_pause * 2 : 8))
done
