"""Mounts and unmounts for `sandgate mount`. A dead mount cannot be stat-ed, so this reads the mount table."""

import ctypes
import errno
import os
import pathlib
import re
import socket
import subprocess

from sandgate_agent.system import syscalls

SUBTYPE = "sandgate"
_DETACH_WITHOUT_FOLLOWING = 2 | 8
_NOSUID_NODEV = 2 | 4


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


def mount(directory: pathlib.Path) -> int:
    """Returns the connection. Only root's mount is open to other users."""
    user, group = os.geteuid(), os.getegid()
    if user:
        return _mount_with_fusermount(directory)
    fd = os.open("/dev/fuse", os.O_RDWR)
    options = f"fd={fd},rootmode=40000,user_id={user},group_id={group},allow_other,default_permissions"
    libc, kind = ctypes.CDLL(None, use_errno=True), f"fuse.{SUBTYPE}".encode()
    if libc.mount(b"sandgate", bytes(directory), kind, ctypes.c_ulong(_NOSUID_NODEV), options.encode()):
        code = ctypes.get_errno()
        os.close(fd)
        raise OSError(code, os.strerror(code), str(directory))
    syscalls.widen_read_ahead(directory)
    return fd


def _mount_with_fusermount(directory: pathlib.Path) -> int:
    """fusermount3 is setuid. It mounts, and passes the connection back over a socket."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            helper = subprocess.run(
                [
                    "fusermount3",
                    "-o",
                    f"default_permissions,subtype={SUBTYPE},fsname=sandgate",
                    "--",
                    directory,
                ],
                env=os.environ | {"_FUSE_COMMFD": str(theirs.fileno())},
                pass_fds=[theirs.fileno()],
                capture_output=True,
                text=True,
            )
        passed = socket.recv_fds(ours, 1, 1)[1]
    if not passed:
        raise OSError(errno.EPERM, helper.stderr.strip(), str(directory))
    os.set_inheritable(passed[0], False)
    return passed[0]


def _is_dead(directory: pathlib.Path) -> bool:
    try:
        os.statvfs(directory)  # unlike stat, never answered from the kernel's cache
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False
