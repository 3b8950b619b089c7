#!/var/lib/sandgate/busybox sh
# Executes the given program, or a shell if none is given, in the workspace's environment.
# Its variables are prefixed, since the workspace's own may have any other name.
# shellcheck shell=bash
sandgate_home=/var/lib/sandgate

# shellcheck source=/dev/null
. "$sandgate_home/environment"
# containerd never ends an exec whose input is left unread, so read the rest once the program has gone.
if [ -p /dev/stdin ]; then
  (exec 3<&0; (while kill -0 $$; do sleep 0.3; done; cat) <&3 >/dev/null 2>&1 &)
fi
# Look the program up explicitly, or busybox would prefer its own applet to the image's program.
if [ $# -eq 0 ]; then
  for sandgate_name in bash sh; do
    sandgate_program=$("$sandgate_home/busybox" which "$sandgate_name") && exec -a "$sandgate_name" "$sandgate_program"
  done
  exec "$sandgate_home/busybox" sh
fi
sandgate_program=$("$sandgate_home/busybox" which -- "$1") || {
  echo "sandgate: $1 is not an executable of this image" >&2
  exit 127
}
sandgate_name=$1
shift
exec -a "$sandgate_name" "$sandgate_program" "$@"
