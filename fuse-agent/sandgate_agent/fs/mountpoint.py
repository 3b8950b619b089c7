"""The directory that `sandgate mount` mounts on. It may hold a dead mount, so this reads the mount table."""

import ctypes
import errno
import os
import pathlib
import re
import subprocess

SUBTYPE = "sandgate"
_DETACH_WITHOUT_FOLLOWING = 2 | 8


def device(directory: pathlib.Path) -> bytes | None:
    """The device number of the Sandgate mount on top of this directory, if there is one."""
    found = None
    for line in pathlib.Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        where = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[4])
        if where == bytes(directory):
            kind = fields[fields.index(b"-", 6) + 1]
            found = fields[2] if kind == f"fuse.{SUBTYPE}".encode() else None
    return found


def clear_dead(directory: pathlib.Path) -> None:
    """Detach what crashed servers have left."""
    while device(directory) and _is_dead(directory):
        detach(directory)


def detach(directory: pathlib.Path) -> None:
    """Unmount, even while it is in use."""
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.umount2(bytes(directory), _DETACH_WITHOUT_FOLLOWING) == 0:
        return
    code = ctypes.get_errno()
    if code != errno.EPERM:
        raise OSError(code, os.strerror(code), str(directory))
    helper = subprocess.run(["fusermount3", "-u", "-z", "--", directory], capture_output=True, text=True)
    if helper.returncode:
        raise OSError(code, helper.stderr.strip(), str(directory))


def connection_fd() -> int:
    """The descriptor that libfuse opened for the mount, which pyfuse3 keeps to itself."""
    with os.scandir("/proc/self/fd") as entries:
        return max(int(entry.name) for entry in entries if os.readlink(entry.path) == "/dev/fuse")


def _is_dead(directory: pathlib.Path) -> bool:
    try:
        os.statvfs(directory)  # unlike stat, never answered from the kernel's cache
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False
