"""Appending to a file of audit records that the agent may rotate at any moment.

An appender writes under a shared lock, and checks under that lock that the file still has its name. The agent
renames the file and then waits once for an exclusive lock. After that the renamed file never grows, and every
record in the next file has a time later than the renaming.
"""

import contextlib
import errno
import fcntl
import os

# If this file is beside the audit file, it holds the size past which records are only counted.
LIMIT_FILE = ".sandgate-audit-limit"

_ATTEMPTS = 5


class Appender:
    """One process's handle on the audit file. It reopens the file after a rotation."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.is_locked = False
        self._fd: int | None = None
        self._size = 0  # when it was locked, plus what has been written since
        self._limit: int | None = None

    def lock(self) -> bool:
        """Take the shared lock without waiting, or raise OSError.

        Returns whether the file is below its limit.
        """
        if not self.is_locked:
            self._size, self.is_locked = self._acquire(), True
        return self._limit is None or self._size < self._limit

    def write(self, data: bytes | bytearray) -> int:
        assert self._fd is not None
        written = os.write(self._fd, data)
        self._size += written
        return written

    def unlock(self) -> None:
        self.is_locked = False
        if self._fd is not None:
            fcntl.flock(self._fd, fcntl.LOCK_UN)

    def close(self) -> None:
        self.is_locked = False
        if self._fd is not None:
            fd, self._fd = self._fd, None
            os.close(fd)

    def _acquire(self) -> int:
        for _ in range(_ATTEMPTS):
            fd = self._open() if self._fd is None else self._fd
            try:
                fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
                held = os.fstat(fd)
                if os.path.samestat(held, os.stat(self.path)):
                    return held.st_size
            except (BlockingIOError, FileNotFoundError):
                pass
            self.close()
        raise OSError(errno.EBUSY, "another process keeps it locked")

    def _open(self) -> int:
        directory = os.path.dirname(self.path) or "."
        os.makedirs(directory, exist_ok=True)
        with (
            contextlib.suppress(OSError, ValueError),
            open(os.path.join(directory, LIMIT_FILE), "rb") as file,
        ):
            self._limit = int(file.read())
        self._fd = fd = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_CLOEXEC, 0o600)
        size = os.fstat(fd).st_size
        if size and os.pread(fd, 1, size - 1) != b"\n":
            os.write(fd, b"\n")
        return fd
