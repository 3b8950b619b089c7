"""Writing files on the node's own disk so that they survive a crash or a power cut."""

import contextlib
import ctypes
import errno
import fcntl
import mmap
import os
import time
from collections.abc import Iterator

_libc = ctypes.CDLL(None)
_libc.sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint
_WAIT_BEFORE, _WRITE = 1, 2
_DIRECT_BYTES = 1 << 20


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def write_at(fd: int, data: bytes | memoryview, position: int) -> None:
    done = os.pwrite(fd, data, position)
    while done < len(data):
        done += os.pwrite(fd, memoryview(data)[done:], position + done)


def write_file(path: str, data: bytes | memoryview, *, durable: bool) -> None:
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    try:
        done = _write_direct(fd, memoryview(data)) if durable and len(data) >= _DIRECT_BYTES else 0
        write_at(fd, memoryview(data)[done:], done)
        if durable:
            os.fsync(fd)
    finally:
        os.close(fd)


def _write_direct(fd: int, data: memoryview) -> int:
    """Write past the page cache, since filling that costs more than the write. Returns how far it got.

    Whatever stops it is left for the ordinary write of the rest to meet.
    """
    flags, done = fcntl.fcntl(fd, fcntl.F_GETFL), 0
    with contextlib.suppress(OSError), mmap.mmap(-1, _DIRECT_BYTES, flags=mmap.MAP_PRIVATE) as aligned:
        fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
        while len(piece := data[done : done + _DIRECT_BYTES]) == _DIRECT_BYTES:
            aligned[:] = piece
            done += os.pwrite(fd, aligned, done)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags)
    return done


def replace_file(path: str, data: bytes) -> None:
    """Replace a file atomically: a power cut leaves either the old content or the new."""
    write_file(f"{path}.new", data, durable=True)
    os.rename(f"{path}.new", path)
    sync(os.path.dirname(path))


def sync(path: str) -> None:
    """Flush a file, or the names in a directory."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def start_writing(fd: int, start: int = 0, length: int = 0, *, wait_first: bool) -> bool:
    """Start writing dirty pages to the disk, by default all of them. Returns whether that worked.

    With `wait_first`, a disk error is reported here, and a later fsync no longer sees it.
    """
    return bool(_libc.sync_file_range(fd, start, length, _WRITE | (_WAIT_BEFORE if wait_first else 0)) == 0)


def make_directories(path: str) -> None:
    """Make a directory and its parents so that they survive a power cut."""
    if os.path.isdir(path):
        return
    parent = os.path.dirname(os.path.abspath(path))
    make_directories(parent)
    with contextlib.suppress(FileExistsError):
        os.mkdir(path, 0o700)
    sync(parent)


def remove(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)


@contextlib.contextmanager
def locked(path: str, flags: int, *, timeout: float, shared: bool = False) -> Iterator[int]:
    """Lock a file or directory. The holder may be a stopped process, so waiting ends in TimeoutError."""
    fd = os.open(path, flags, 0o600)
    try:
        deadline = time.monotonic() + timeout
        while True:
            try:
                fcntl.flock(fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"another process keeps {path} locked") from None
                time.sleep(0.001)
        yield fd
    finally:
        os.close(fd)


class AppendOnlyFile:
    """A file that only grows. It is closed when its last reference goes, and so never under a reader."""

    fd = -1

    def __init__(self, path: str, flags: int = 0) -> None:
        self.path = path
        self.fd = os.open(path, os.O_RDWR | flags, 0o600)
        self.length = 0
        self.synced = 0  # while this is 0, the file's name may not be on the disk either

    def __del__(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)

    @classmethod
    def create(cls, path: str, header: bytes) -> "AppendOnlyFile":
        created = cls(path, os.O_CREAT | os.O_TRUNC)
        try:
            created.append(header)
        except OSError:
            remove(path)
            raise
        return created

    def append(self, data: bytes) -> None:
        try:
            write_at(self.fd, data, self.length)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self.fd, self.length)
            raise
        self.length += len(data)
