"""The scripts behind the file calls, for the busybox that every workspace has.

They are constants. A path reaches them only as an argument, and starts with `/` or `./`.
"""

import errno
from collections.abc import Sequence

from sandgate import names

BUSYBOX = f"{names.LAUNCHER_PATH}/busybox"

_START = 'set -e; fail() { echo ": $1" >&2; exit 1; }\n'

# Opening a FIFO would wait for ever, and a device may have no end.
_NOT_SPECIAL = """\
[ ! -d "$1" ] || fail 'Is a directory'
[ -f "$1" ] || [ ! -e "$1" ] || fail 'Not a regular file'
"""

# $2 is the parent of what is made.
_PARENT = """\
[ -e "$2" ] || mkdir -p "$2"
[ -d "$2" ] || fail 'Not a directory'
"""

# Arguments: path, parent, temporary name, mode, mtime. The last two may be empty.
#
# A file is replaced by a rename if that changes nothing but its content. It is written in place if it is a
# symlink, has other names or another owner, or if the rules let nothing else be created beside it.
_WRITING = f"""\
{_NOT_SPECIAL}{_PARENT}[ -z "$4" ] || umask 077
[ ! -e "$1" ] || : >>"$1"
staged=$2/$3
renames() {{
  [ ! -L "$1" ] && {{ [ ! -e "$1" ] || [ "$(stat -c %h:%u:%g "$1")" = "1:$(id -u):$(id -g)" ]; }} &&
    (: >"$staged") 2>/dev/null
}}
fill() {{
  trap 'rm -f "$staged"' EXIT
  {{ [ ! -e "$1" ] || chmod "$(stat -c %a "$1")" "$staged"; cat; }} >"$staged" || exit 1
}}
"""
_STAMP = """\
trap - EXIT
[ -z "$4" ] || chmod "$4" "$1"
[ -z "$5" ] || touch -d "@$5" "$1"
"""
STAGING_FOLDERS = b"/tmp", b"/dev/shm"

# Each record is: mode in hex, size, mtime, uid, gid, name, $2, name and target as `stat` quotes them, $2.
_RECORD = '"%f %s %Y %u %g %n$2%N$2"'

_BODIES = {
    # Arguments: path, offset, limit.
    "read": _NOT_SPECIAL
    + 'exec dd if="$1" bs=256k iflag=skip_bytes,count_bytes skip="$2" ${3:+count="$3"} status=none\n',
    # For content that came whole with the command. `set -e` overlooks a group whose redirection fails.
    "write": _WRITING
    + """\
if [ ! -e "$1" ] && [ ! -L "$1" ]; then
  { cat || { rm -f "$1"; exit 1; }; } >"$1" || exit 1
elif renames "$1"; then
  fill "$1"; mv -fT "$staged" "$1"
else
  cat >"$1"
fi
"""
    + _STAMP,
    # For content that is still to come. End of file might only mean that its sender has gone, so this prints
    # where the content is, and `commit` puts it in place.
    "stage": _WRITING
    + """\
if renames "$1"; then
  fill "$1"
else
  umask 077
  for staged in "/tmp/$3" "/dev/shm/$3" "$1"; do (: >>"$staged") 2>/dev/null && break; done
  [ "$staged" = "$1" ] || trap 'rm -f "$staged"' EXIT
  cat >"$staged"
  printf copy:
fi
trap - EXIT
printf %s "$staged"
""",
    # Arguments: path, staged, "copy" or "", mode, mtime.
    "commit": """\
[ "$1" = "$2" ] || trap 'rm -f "$2"' EXIT
if [ -z "$3" ]; then mv -fT "$2" "$1"; elif [ "$1" != "$2" ]; then cat "$2" >"$1"; rm -f "$2"; fi
"""
    + _STAMP,
    "discard": 'exec rm -f "$@"\n',
    # Arguments: path, separator, "-L" or "".
    "stat": f'exec stat $3 -c {_RECORD} "$1"\n',
    # Arguments: path, separator, greatest depth.
    "list": f'cd -P "$1"\nexec find . -mindepth 1 -maxdepth "$3" -exec stat -c {_RECORD} {{}} +\n',
    # A pattern only reads the directory, where `find` and `ls` would look up every name.
    "names": """\
cd -P "$1"
[ -r . ] || fail 'Permission denied'
for pattern in '.[!.]*' '..?*' '*'; do
  set -- $pattern
  [ "$1" = "$pattern" ] && [ ! -L "$1" ] && [ ! -e "$1" ] || printf '%s\\0' "$@"
done
""",
    # Arguments: directory, separator. The names come as input, each ended by a NUL.
    "describe": f'cd -P "$1"\nexec xargs -0 stat -c {_RECORD}\n',
    "mkdir": """[ -d "$1" ] || [ ! -e "$1" ] || fail 'File exists'\nexec mkdir -p "$1"\n""",
    # Arguments: target, its parent, source, "overwrite" or "".
    "move": """\
stat "$3" >/dev/null
if [ -e "$1" ] || [ -L "$1" ]; then
  [ -n "$4" ] && { [ -L "$3" ] || [ ! -d "$3" ]; } || fail 'File exists'
  [ ! -d "$1" ] || fail 'Is a directory'
fi
"""
    + _PARENT
    + 'exec mv -fT "$3" "$1"\n',
    # Arguments: path, "recursive" or "", "slashed" or "".
    "remove": """\
stat "$1" >/dev/null
if [ -L "$1" ] || [ ! -d "$1" ]; then
  [ -z "$3" ] || fail 'Not a directory'
  exec unlink "$1"
fi
[ -n "$2" ] || exec rmdir "$1"
exec rm -rf "$1"
""",
    # Arguments: nothing that is used, directory.
    "unpack": _PARENT + 'cd -P "$2"\numask 022\nexec tar x -o\n',
    # Arguments: directory, mode. The names come as input, each ended by a NUL.
    "chmod": 'cd -P "$1"\nexec xargs -0 chmod "$2"\n',
    "pack": 'cd -P "$1"\nexec tar c --numeric-owner .\n',
}
SCRIPTS = {name: _START + body for name, body in _BODIES.items()}

# How a program's complaint ends, in glibc's words and in those of busybox's shell.
_ENDINGS = {
    "No such file or directory": errno.ENOENT,
    "nonexistent directory": errno.ENOENT,
    "Permission denied": errno.EACCES,
    "Operation not permitted": errno.EPERM,
    "Read-only file system": errno.EROFS,
    "Is a directory": errno.EISDIR,
    "Not a directory": errno.ENOTDIR,
    "File exists": errno.EEXIST,
    "Directory not empty": errno.ENOTEMPTY,
    "Disk quota exceeded": errno.EDQUOT,
    "No space left on device": errno.ENOSPC,
    "File name too long": errno.ENAMETOOLONG,
    "File too large": errno.EFBIG,
    "Too many levels of symbolic links": errno.ELOOP,
    "Device or resource busy": errno.EBUSY,
    "Text file busy": errno.EBUSY,
    "Invalid argument": errno.EINVAL,
    "Not a regular file": errno.EINVAL,
}


def arguments(name: str, *given: bytes | str) -> list[bytes | str]:
    return [BUSYBOX, "sh", "-c", SCRIPTS[name], name, *given]


def abbreviated(args: Sequence[str]) -> list[str]:
    """For people: a file call as its name and path. Only a script that is one of these is left out."""
    match args:
        case [program, "sh", "-c", script, name, *given] if (
            program == BUSYBOX and SCRIPTS.get(name) == script
        ):
            shown = {"move": given[2:3] + given[:1], "unpack": given[1:2], "discard": given}
            return [f"files.{name}", *shown.get(name, given[:1])]
    return list(args)


def complaints(stderr: bytes) -> list[tuple[int, str]]:
    """The number and the words of each line with a known end. A name with a newline can add some."""
    endings = (line.rpartition(": ")[2] for line in stderr.decode(errors="replace").split("\n"))
    return [(_ENDINGS[each], each) for each in endings if each in _ENDINGS]
