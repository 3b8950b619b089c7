"""The directory of a Drive that is a mount's root. It is found name by name, following no symlink."""

import stat

from sandgate_agent.drive import api, blocking
from sandgate_agent.drive.format import rows

Scope = tuple[bytes, ...]

MISSING = 0  # no inode has this number


def is_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and len(name) <= rows.MAX_NAME and not set(name) & set(b"/\0")


def parse(text: str) -> Scope:
    names = tuple(name for name in text.encode(errors="surrogateescape").split(b"/") if name)
    if not all(map(is_name, names)):
        raise ValueError(
            f"path {text!r} is not clean; write it like /reports/2026, "
            f"with no . or .. and at most {rows.MAX_NAME} bytes a name"
        )
    return names


def find(drive: api.Drive, scope: Scope) -> int:
    number = rows.ROOT
    for name in scope:
        inode = drive.lookup(number, name)
        if inode is None or not stat.S_ISDIR(inode.mode):
            return MISSING
        number = inode.ino
    return number


def prepare(drive: api.Drive, scope: Scope, *, uid: int, gid: int) -> None:
    """Blocks. Create the directory for a writer. Raises ValueError if a file or symlink is in the way."""
    number = rows.ROOT
    for depth, name in enumerate(scope, start=1):
        inode = blocking.call(drive.lookup, number, name)
        if inode is None:
            if not drive.writable:
                return
            inode = blocking.call(drive.make, number, name, stat.S_IFDIR | 0o755, uid=uid, gid=gid)
        if not stat.S_ISDIR(inode.mode):
            kind = "a symlink" if stat.S_ISLNK(inode.mode) else "a file"
            path = b"/".join(scope[:depth]).decode(errors="backslashreplace")
            raise ValueError(f"path /{path} is {kind} in the Drive; name a real directory, or remove it")
        number = inode.ino
