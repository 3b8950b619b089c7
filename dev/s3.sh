#!/usr/bin/env bash
# Runs an S3 server, with the bucket "sandgate", that the local cluster's pods can reach.
# usage: s3.sh start|stop|env|remove    (stop keeps the data and the keys; remove does not)
source "$(dirname "$0")/lib.sh"
source "$ROOT/dev/native/layout.sh"

# Like the cluster, it is shared by all clones.
home=$CACHE/s3
port=18333
server=("$ROOT/.venv/bin/python" "$ROOT/tests/s3server.py")

# This machine's address on the cluster's own network.
address() {
  local found=$HOST_ADDRESS
  if [ "$(backend)" = kind ]; then
    found=$(docker network inspect sandgate --format '{{range .IPAM.Config}}{{println .Gateway}}{{end}}' |
      grep -m1 -E '^[0-9.]+$') || die "the kind cluster has no IPv4 network. Run: make cluster"
  fi
  [ -n "$(ip -o -4 address show to "$found/32")" ] ||
    die "this machine does not have the address $found. Run: make cluster (Docker must not be in a VM)"
  echo "$found"
}

# usage: runs_with ARGUMENT. A process ID alone could have been given to another program since.
runs_with() { [ -s "$home/pid" ] && grep -qzxF -- "$1" "/proc/$(<"$home/pid")/cmdline" 2>/dev/null; }
is_running() { runs_with "-dir=$home/data"; }
has_ended() { ! is_running; }

start() {
  local address
  address=$(address)
  [ -x "$ROOT/.venv/bin/weed" ] || die "SeaweedFS is not installed. Run: make setup"
  umask 077
  mkdir -p "$home/data"
  [ -s "$home/keys" ] ||
    printf 'AWS_ACCESS_KEY_ID=sandgate\nAWS_SECRET_ACCESS_KEY=%s\n' "$(head -c 32 /dev/urandom | digest)" >"$home/keys"
  set -a
  # shellcheck source=/dev/null
  source "$home/keys"
  set +a

  if ! is_running || ! runs_with "-s3.ip.bind=$address"; then
    stop KILL
    say "Starting the S3 server"
    # The inner shell records its own ID, since setsid may fork.
    # shellcheck disable=SC2016
    setsid --fork sh -c 'echo $$ >"$0" && exec "$@"' "$home/pid" \
      "${server[@]}" serve "$home/data" "$address" "$port" </dev/null >"$home/log" 2>&1 9>&-
    retry 20 is_running || die "the S3 server did not start. See $home/log"
  fi
  "${server[@]}" prepare "$home/data" "$address" "$port" || die "the S3 server does not work. See $home/log"
  printf 'AWS_ENDPOINT_URL=http://%s:%s\nAWS_REGION=us-east-1\nAWS_ALLOW_HTTP=true\n' "$address" "$port" >"$home/place"
  say "s3://sandgate is at http://$address:$port. For its variables: dev/s3.sh env"
}

# usage: stop [SIGNAL]
stop() {
  is_running || return 0
  say "Stopping the S3 server"
  kill "-${1:-TERM}" "$(<"$home/pid")"
  if ! retry 30 has_ended; then
    kill -KILL "$(<"$home/pid")"
    retry 10 has_ended || die "the S3 server, process $(<"$home/pid"), does not end."
  fi
  [ ! -x "${server[0]}" ] || "${server[@]}" tidy "$home/data" - "$port"
}

mkdir -p "$CACHE"
exec 9>"$CACHE/s3.lock"
flock 9
case $* in
  start | stop) "$1" ;;
  remove)
    stop KILL
    rm -rf --one-file-system "$home"
    ;;
  env)
    [ -s "$home/place" ] || die "there is no S3 server. Run: make s3"
    cat "$home/place" "$home/keys"
    ;;
  *) die "usage: s3.sh start|stop|env|remove" ;;
esac
