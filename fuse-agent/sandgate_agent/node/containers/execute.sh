# The last step of a supervised command's script: it executes "$@" in place of the shell that sources this.
# The script has set sandgate_cwd, and sandgate_shell if "$@" are a shell's arguments.
# shellcheck shell=bash disable=SC2154

sandgate_fail() {
  printf 'sandgate: %s\n' "$2" >&2
  exit "$1"
}

# Leaves the path of the image's program in sandgate_program. busybox would prefer its own applet.
sandgate_find() {
  sandgate_folders=$PATH:
  while [ -n "$sandgate_folders" ]; do
    sandgate_program=${sandgate_folders%%:*}
    sandgate_program=${sandgate_program:-.}/$1
    sandgate_folders=${sandgate_folders#*:}
    [ -f "$sandgate_program" ] && [ -x "$sandgate_program" ] && return 0
  done
  return 1
}

if [ -n "$sandgate_cwd" ]; then
  cd -P -- "$sandgate_cwd" 2>/dev/null ||
    sandgate_fail 126 "cannot enter the working directory $sandgate_cwd; give one that exists and is allowed"
  unset OLDPWD
fi

if [ -n "$sandgate_shell" ]; then
  for sandgate_name in bash sh; do
    sandgate_find "$sandgate_name" && exec -a "$sandgate_name" "$sandgate_program" "$@"
  done
  exec /var/lib/sandgate/busybox sh "$@"
fi

sandgate_name=$1
shift
case $sandgate_name in
  /*) sandgate_program=$sandgate_name ;;
  */*) sandgate_program=./${sandgate_name#./} ;;
  *) sandgate_find "$sandgate_name" || sandgate_fail 127 "$sandgate_name is not an executable of this image" ;;
esac
[ -e "$sandgate_program" ] || sandgate_fail 127 "$sandgate_name does not exist, or is denied"
{ [ -f "$sandgate_program" ] && [ -x "$sandgate_program" ]; } || sandgate_fail 126 "$sandgate_name is not executable"
exec -a "$sandgate_name" "$sandgate_program" "$@"
