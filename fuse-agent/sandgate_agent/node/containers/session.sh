#!/var/lib/sandgate/busybox sh
# What an SSH channel or a forward runs in the workspace, so that the image needs no sshd.
#
# usage: session begin PURPOSE | shell [SCRIPT] | terminal [NAME=VALUE...] -- [SCRIPT] | hang-up ID | sftp
#        session connect HOST PORT | connect PATH | listen FOLDER [PORT] | accept FOLDER NUMBER
# Its variables are prefixed, since the workspace's own may have any other name.
# shellcheck shell=bash
sandgate_home=/var/lib/sandgate
sandgate_tools=$sandgate_home/tools
# How long a connection stays open after one direction has ended and the other has fallen silent.
sandgate_linger=300

# The tools bring their own C library, since the image may have another or none.
sandgate_tool() {
  unset LD_PRELOAD LD_AUDIT
  exec "$sandgate_tools/ld.so" --inhibit-cache --library-path "$sandgate_tools" "$@"
}

sandgate_socat() {
  sandgate_tool "$sandgate_tools/socat" -b 262144 -t "$sandgate_linger" "$@"
}

sandgate_log_in() {
  sandgate_user=$(id -un 2>/dev/null) || sandgate_user=$(id -u)
  export USER="${USER:-$sandgate_user}" LOGNAME="${LOGNAME:-$sandgate_user}" HOME="${HOME:-/}"
  cd -- "$HOME" 2>/dev/null || cd / || exit 126
  unset OLDPWD
}

# Not a login shell: Debian's /etc/profile would replace the image's PATH.
sandgate_shell() {
  sandgate_log_in
  [ $# -eq 0 ] || set -- -c "$1"
  sandgate_own=$(awk -F : -v uid="$(id -u)" '$3 == uid { print $7; exit }' /etc/passwd 2>/dev/null)
  # useradd gives everyone /bin/sh unless it is told otherwise, so that is no choice.
  case $sandgate_own in */nologin | */false | */sh) sandgate_own= ;; esac
  for SHELL in "$SHELL" "$sandgate_own" "$(which bash)" "$(which sh)"; do
    [ -f "$SHELL" ] && [ -x "$SHELL" ] && export SHELL && exec "$SHELL" "$@"
  done
  unset SHELL
  exec "$sandgate_home/busybox" sh "$@"
}

# OpenSSH's server refuses a user that /etc/passwd lacks, so it is shown accounts of its own.
sandgate_sftp() {
  sandgate_log_in
  sandgate_accounts=$(mktemp -d /dev/shm/sandgate-XXXXXX) || exit 126
  printf '%s:x:%s:%s::%s:/\n' "$sandgate_user" "$(id -u)" "$(id -g)" "$PWD" >"$sandgate_accounts/passwd"
  printf '%s:x:%s:\n' "$(id -gn 2>/dev/null || :)" "$(id -g)" >"$sandgate_accounts/group"
  exec 3<"$sandgate_accounts/passwd" 4<"$sandgate_accounts/group"
  rm -r "$sandgate_accounts"
  export NSS_WRAPPER_PASSWD=/proc/self/fd/3 NSS_WRAPPER_GROUP=/proc/self/fd/4
  sandgate_tool --preload "$sandgate_tools/libnss_wrapper.so" "$sandgate_tools/sftp-server"
}

# A command's output has no end before its exit, so the place at which the far end stopped sending is logged.
sandgate_relay() {
  exec 3>&1
  sandgate_socat -d -d 'FD:0!!FD:1,shut-close' "$1" | tee /proc/self/fd/3 | echo "ended after $(wc -c) bytes" >&2
}

sandgate_connect() {
  [ $# -eq 2 ] || { sandgate_relay "UNIX-CONNECT:$1"; return; }
  # socat tries one address, and some dev servers take "localhost" to mean ::1 alone.
  if [ "$1" = localhost ]; then
    sandgate_listener=":$(printf %04X "$2") 0*:0000 0A "
    set -- 127.0.0.1 "$2"
    if grep -qs "$sandgate_listener" /proc/net/tcp6 && ! grep -q "$sandgate_listener" /proc/net/tcp; then
      set -- ::1 "$2"
    fi
  fi
  case $1 in *:*) set -- "[$1]" "$2" ;; esac
  sandgate_relay "TCP:$1:$2,nodelay,connect-timeout=20"
}

# Prints a number for each connection, which then waits for `accept`. It listens until its input ends.
sandgate_listen() {
  mkdir -m 700 "$1" || exit 126
  sandgate_address=UNIX-LISTEN:$1/socket
  [ -z "$2" ] || sandgate_address=TCP4-LISTEN:$2,bind=127.0.0.1,reuseaddr,nodelay
  exec 4<&0
  sandgate_socat -d -d "$sandgate_address,fork" "EXEC:$sandgate_home/session offer $1,nofork" 3>&1 4<&- &
  sandgate_listener=$!
  { cat <&4 >/dev/null; kill "$sandgate_listener"; } 2>/dev/null &
  wait "$sandgate_listener" 2>/dev/null
  rm -rf "$1"
}

sandgate_offer() {
  echo $$ >&3
  sandgate_socat STDIO "UNIX-LISTEN:$1/$$,accept-timeout=30" 3>&-
}

# Not every runtime ends an exec whose connection has closed. Only an exec's own process has no parent here.
sandgate_hang_up() {
  for sandgate_process in /proc/[0-9]*; do
    if grep -qs '^PPid:.0$' "$sandgate_process/status" &&
      tr '\0' '\n' <"$sandgate_process/environ" | grep -qxF "SANDGATE_TERMINAL=$1"; then
      kill -HUP "${sandgate_process#/proc/}"
    fi
  done 2>/dev/null
}

sandgate_verb=$1
shift
case $sandgate_verb in
  terminal)
    while [ "${1?}" != -- ]; do
      export "${1?}"
      shift
    done
    shift
    sandgate_shell "$@"
    ;;
  # It shows that the user may enter, and leaves a record that they came.
  begin) ;;
  hang-up) sandgate_hang_up "$1" ;;
  accept) sandgate_relay "UNIX-CONNECT:$1/$2,retry=100,interval=0.02" ;;
  shell | sftp | connect | listen | offer) "sandgate_$sandgate_verb" "$@" ;;
  *) echo "sandgate: this pod's session has no $sandgate_verb; pause and resume the Sandbox" >&2 && exit 127 ;;
esac
