"""The system calls that Python's library lacks."""

import concurrent.futures
import contextlib
import ctypes
import errno
import os
import pathlib
import struct
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_libc = ctypes.CDLL(None, use_errno=True)

_MS_NOSUID, _MS_NODEV, _MS_NOEXEC, _MS_BIND = 2, 4, 8, 4096
_FALLOC_FL_KEEP_SIZE, _FALLOC_FL_PUNCH_HOLE = 1, 2
_MNT_FORCE, _MNT_DETACH, _UMOUNT_NOFOLLOW = 1, 2, 8
_CLONE_FS, _CLONE_NEWNS, _CLONE_NEWNET = 0x200, 0x20000, 0x40000000
_PR_SET_DUMPABLE, _PR_SET_NO_NEW_PRIVS = 4, 38
_FSCONFIG_SET_STRING, _FSCONFIG_CMD_CREATE = 1, 6
_AT_FDCWD, _AT_EMPTY_PATH = -100, 0x1000
_AT_STATX_DONT_SYNC, _STATX_DEVICE_OFFSET = 0x4000, 136
_UTIME_OMIT = (1 << 30) - 2
_OPEN_TREE_CLONE, _MOUNT_ATTR_RDONLY = 1, 1
_RESOLVE_NO_MAGICLINKS, _RESOLVE_NO_SYMLINKS, _RESOLVE_IN_ROOT = 2, 4, 0x10
# These system call numbers are the same on every architecture that Kubernetes runs on.
_OPEN_TREE, _FSOPEN, _FSCONFIG, _FSMOUNT, _OPENAT2, _MOUNT_SETATTR = 428, 430, 431, 432, 437, 442


def _checked(result: int, subject: object = None) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), subject and str(subject))
    return result


def _syscall(*arguments: int | bytes) -> int:
    return int(_libc.syscall(*(ctypes.c_long(each) if isinstance(each, int) else each for each in arguments)))


def mount_fuse(target: pathlib.Path) -> int:
    """Mount a new FUSE connection. Returns its descriptor, for a worker to serve."""
    connection = os.open("/dev/fuse", os.O_RDWR)
    options = f"fd={connection},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions".encode()
    try:
        _checked(
            _libc.mount(b"sandgate", bytes(target), b"fuse.sandgate", _MS_NOSUID | _MS_NODEV, options), target
        )
    except OSError:
        os.close(connection)
        raise
    widen_read_ahead(target)
    return connection


def widen_read_ahead(mount: pathlib.Path) -> None:
    """To 1 MiB, the most that a request holds. It only saves time, and takes root."""
    facts = ctypes.create_string_buffer(256)
    with contextlib.suppress(OSError):
        _checked(_libc.statx(_AT_FDCWD, bytes(mount), _AT_STATX_DONT_SYNC, 0, facts))
        major, minor = struct.unpack_from("II", facts, _STATX_DEVICE_OFFSET)
        pathlib.Path(f"/sys/class/bdi/{major}:{minor}/read_ahead_kb").write_text("1024")


def sync_file_system(file: int) -> None:
    _checked(_libc.syncfs(file))


def mount_tmpfs(target: pathlib.Path, *, size: int) -> None:
    """Its pages are never swapped out, from Linux 6.4 on."""
    # A hole in part of a huge page would be zeroed in place, even while a pipe refers to it.
    flags, options = _MS_NOSUID | _MS_NODEV | _MS_NOEXEC, b"mode=0700,huge=never,size=%d" % size
    if _libc.mount(b"sandgate", bytes(target), b"tmpfs", flags, options + b",noswap") < 0:
        _checked(_libc.mount(b"sandgate", bytes(target), b"tmpfs", flags, options), target)


def detached_tmpfs(*, size: int, owner: int) -> int:
    """Open the root of a new tmpfs that is mounted nowhere, and goes with its last user."""
    context = _checked(_syscall(_FSOPEN, b"tmpfs", 0))
    try:
        for key, value in {b"size": b"%d" % size, b"uid": b"%d" % owner, b"mode": b"0700"}.items():
            _checked(_syscall(_FSCONFIG, context, _FSCONFIG_SET_STRING, key, value, 0))
        _checked(_syscall(_FSCONFIG, context, _FSCONFIG_CMD_CREATE, 0, 0, 0))
        return _checked(_syscall(_FSMOUNT, context, 0, _MS_NOSUID | _MS_NODEV | _MS_NOEXEC))
    finally:
        os.close(context)


def enter_network(namespace: int) -> None:
    """Move this thread into a network namespace."""
    _checked(_libc.setns(namespace, _CLONE_NEWNET))


def in_network(namespace: int, work: Callable[[], T]) -> T:
    """Run `work` on a throwaway thread in a network namespace. The sockets that it makes stay there."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        thread.submit(enter_network, namespace).result()
        return thread.submit(work).result()


def give_up_privileges() -> None:
    """Nothing gives this process more rights, and no other process of its user may read its memory."""
    for option, value in ((_PR_SET_NO_NEW_PRIVS, 1), (_PR_SET_DUMPABLE, 0)):
        _checked(_libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))))


def punch_hole(file: int, offset: int, length: int) -> None:
    mode = _FALLOC_FL_KEEP_SIZE | _FALLOC_FL_PUNCH_HOLE
    _checked(_libc.fallocate(file, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def splice_from(file: int, position: ctypes.c_int64, pipe: int, count: int) -> int:
    """As `os.splice`, but the kernel advances `position` in place, before the call returns."""
    flags = os.SPLICE_F_NONBLOCK
    return _checked(_libc.splice(file, ctypes.byref(position), pipe, None, ctypes.c_size_t(count), flags))


def bind_mount(source: pathlib.Path, target: pathlib.Path) -> None:
    _checked(_libc.mount(bytes(source), bytes(target), None, _MS_BIND, None), target)


def is_mounted(target: pathlib.Path) -> bool:
    rows = pathlib.Path("/proc/self/mountinfo").read_bytes().splitlines()
    # Compare only the end of the path, which has no character that the kernel escapes.
    return any(row.split(b" ")[4].endswith("/".join(target.parts[-3:]).encode()) for row in rows)


def unmount_all(target: pathlib.Path, *, abort: bool = False) -> None:
    """Detach every mount at `target` without sending it a request, since its server may be dead or stopped.

    `abort` also fails every call on its FUSE connection, through any mount and whoever holds the descriptor.
    """
    while _libc.umount2(bytes(target), _MNT_DETACH | _UMOUNT_NOFOLLOW | (_MNT_FORCE if abort else 0)) == 0:
        pass
    if ctypes.get_errno() not in (errno.EINVAL, errno.ENOENT):
        _checked(-1, target)


def open_directory_within(root: int, path: str, *, follow_symlinks: bool) -> int:
    return open_within(root, path, os.O_DIRECTORY, follow_symlinks=follow_symlinks)


def open_within(root: int, path: str, flags: int = 0, *, follow_symlinks: bool = True) -> int:
    """With `O_PATH`, as if `root` were `/`, so that no symlink or `..` leads out of it."""
    resolve = _RESOLVE_IN_ROOT | (_RESOLVE_NO_MAGICLINKS if follow_symlinks else _RESOLVE_NO_SYMLINKS)
    how = struct.pack("QQQ", os.O_PATH | os.O_CLOEXEC | flags, 0, resolve)
    # The kernel returns EAGAIN if anything on the machine is mounted or renamed while it resolves `..`.
    for _ in range(100):
        result = _syscall(_OPENAT2, root, os.fsencode(path), how, len(how))
        if result >= 0 or ctypes.get_errno() != errno.EAGAIN:
            break
    return _checked(result, path)


def set_mtime(file: int, mtime_ns: int) -> None:
    """Of a file that may be open with `O_PATH`. Its atime stays, so inotify calls this a modification."""
    times = struct.pack("4q", 0, _UTIME_OMIT, *divmod(mtime_ns, 10**9))
    _checked(_libc.utimensat(file, b"", times, _AT_EMPTY_PATH))


def writable_root(mount_namespace: int) -> int:
    """Open a container's root file system without its mounts, writable even if it is read-only inside."""

    def clone() -> int:
        ours = os.open("/proc/thread-self/ns/mnt", os.O_RDONLY)
        try:
            _checked(_libc.unshare(_CLONE_FS))
            _checked(_libc.setns(mount_namespace, _CLONE_NEWNS))
            # Until this thread is back in our namespace, any path that it opens is the container's.
            tree = _syscall(_OPEN_TREE, _AT_FDCWD, b"/", _OPEN_TREE_CLONE | os.O_CLOEXEC)
            code = ctypes.get_errno()
            _libc.setns(ours, _CLONE_NEWNS)
            ctypes.set_errno(code)
            return _checked(tree)
        finally:
            os.close(ours)

    # Use a throwaway thread: after `unshare`, it can never share the process's root again.
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        root = thread.submit(clone).result()
    try:
        if os.fstatvfs(root).f_flag & os.ST_RDONLY:
            change = struct.pack("QQQQ", 0, _MOUNT_ATTR_RDONLY, 0, 0)
            _checked(_syscall(_MOUNT_SETATTR, root, b"", _AT_EMPTY_PATH, change, len(change)))
    except OSError:
        os.close(root)
        raise
    return root
