# A workspace's first process. It goes through the start order, restarts the command and reaps orphans.
# It runs on the static busybox beside it, so the image needs no shell. launcher.py is the other end.
# Its variables are prefixed, since the workspace's own may have any other name.
# shellcheck shell=bash

sandgate_home=/var/lib/sandgate
read -r sandgate_id </proc/sys/kernel/random/uuid

# All output passes through here. Anyone in the namespace can read the log, so the agent decides whether
# it gets there, and kills `cat` when that changes.
relay() {
  trap '' TERM
  while :; do
    if [ -e "$sandgate_home/logged" ]; then exec 7>&1; else exec 7>/dev/null; fi
    cat -u - >&7 && break
  done 2>/dev/null
}
exec 3> >(relay)

# Repeats a request until the agent answers it, or for $2 seconds. Leaves the answer in $sandgate_answer.
ask() {
  exec 5<>"$sandgate_home/requests" 6<>"$sandgate_home/answers"
  sandgate_waited=0
  while [ "$sandgate_waited" != "${2:-}" ]; do
    echo "$sandgate_id $1" >&5
    while IFS=' ' read -r -t 1 sandgate_to sandgate_about sandgate_answer <&6; do
      [ "$sandgate_to $sandgate_about" = "$sandgate_id $1" ] && break 2
    done
    sandgate_answer=
    sandgate_waited=$((sandgate_waited + 1))
  done
  exec 5>&- 6>&-
}

# Becomes the given program, or with none the workspace's command, in the workspace's environment.
become() {
  # shellcheck source=/dev/null
  . "$sandgate_home/environment"
  # Looked up by hand, or busybox would prefer its own applet to the image's program.
  sandgate_program=$("$sandgate_home/busybox" which -- "$1") || {
    echo "sandgate: $1 is not an executable of this image" >&2
    exit 127
  }
  sandgate_name=$1
  shift
  exec -a "$sandgate_name" "$sandgate_program" "$@"
}

# Runs a program to its end while traps stay live. With a plain `&` it would ignore SIGINT for good.
run() {
  exec 4< <(trap : TERM; (become "$@") </dev/null >&3 2>&3 3>&- 4>&- 5>&- 6>&-; echo $?)
  (trap '' TERM; read -r sandgate_status <&4; exit "${sandgate_status:-137}") &
  sandgate_waiter=$!
  exec 4<&-
  wait "$sandgate_waiter"
}

stop() {
  trap : TERM INT
  sandgate_interrupted=${sandgate_waiter:-}
  ask stop 5
  if [ "$sandgate_answer" = Deleted ] && [ -n "${sandgate_started:-}" ] && [ -x /etc/sandbox.d/teardown ]; then
    run /etc/sandbox.d/teardown || echo "sandgate: teardown exited with status $?" >&2
  fi
  kill -TERM -1 2>/dev/null
  # Only for that one: the relay and interactive shells outlast the signal.
  [ -z "$sandgate_interrupted" ] || wait "$sandgate_interrupted"
  # For the last words to reach the log.
  sleep 0.05
  exit 0
}
trap stop TERM INT

idle() {
  while :; do
    sleep inf &
    wait $!
  done
}

ask start
[ "$sandgate_answer" = go ] || {
  echo "sandgate: $sandgate_answer" >&2
  idle
}
sandgate_started=yes

if [ -x /etc/sandbox.d/setup ] && [ ! -e "$sandgate_home/skip-setup" ]; then
  run /etc/sandbox.d/setup || {
    # The container stays, so that someone can look at what went wrong.
    ask "failed:$?"
    idle
  }
fi
ask running

[ -e "$sandgate_home/has-command" ] || idle
sandgate_pause=1
while :; do
  sandgate_since=$(date +%s)
  run
  sandgate_status=$?
  [ $(($(date +%s) - sandgate_since)) -gt 10 ] && sandgate_pause=1
  echo "sandgate: the command exited with status $sandgate_status; it starts again in $sandgate_pause s" >&2
  sleep "$sandgate_pause" &
  wait $!
  sandgate_pause=$((sandgate_pause < 8 ? sandgate_pause * 2 : 8))
done
