"""A command's output and input, as files in the pod's tmpfs.

Bytes move between a file and a pipe by `splice`, which moves them and records how far it has come in one
system call. So an agent that is killed at any instant has neither lost a byte nor sent one twice.
"""

import asyncio
import contextlib
import ctypes
import fcntl
import mmap
import os
import pathlib
import struct
import termios
import time
from collections.abc import Callable, Iterator

from sandgate_agent.system import descriptors, syscalls

_PAGE = mmap.PAGESIZE
# Space is given back in steps of this size, and never in part of a page, which a pipe may still refer to.
_FREE_STEP = max(_PAGE, 256 << 10)
_MAX_SPLICE = 1 << 20
# A pod gets one read of its pipes in this time, after a burst. That is some 130 MB/s, and keeps a flood of
# output from taking the agent's time.
_READ_SECONDS, _BURST_SECONDS = 0.0005, 0.05
_RETRY_SECONDS = 1


class Space:
    """One pod's tmpfs, which is mounted at its first use: how much output it holds, and how fast it fills."""

    def __init__(self, directory: pathlib.Path, *, limit: int, on_growth: Callable[[], None]) -> None:
        self.directory, self.output_bytes = directory, 0
        self._limit, self._on_growth = limit, on_growth
        self._is_mounted = False
        self._next_read = 0.0

    def mount(self) -> None:
        if not self._is_mounted and not os.path.ismount(self.directory):
            self.directory.mkdir(exist_ok=True)
            syscalls.mount_tmpfs(self.directory, size=self._limit)
        self._is_mounted = True

    def add_output(self, count: int) -> None:
        self.output_bytes += count
        self._on_growth()

    async def wait_turn(self) -> None:
        now = time.monotonic()
        self._next_read = max(self._next_read, now - _BURST_SECONDS) + _READ_SECONDS
        if self._next_read > now:
            await asyncio.sleep(self._next_read - now)


class Changes:
    """Lets any number of tasks wait for the next change of something."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, seconds: float | None = None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._event.wait()


class OutputBuffer:
    """One stream's bytes from `start` to `size`. Each lies at its own offset, after a hole."""

    def __init__(self, space: Space, path: pathlib.Path) -> None:
        self._space, self._path = space, path
        self.start = self.size = 0

    def load(self) -> None:
        """Find what an earlier agent left."""
        with contextlib.suppress(FileNotFoundError), _opened(self._path, os.O_RDONLY) as file:
            self.start = self.size = os.fstat(file).st_size
            with contextlib.suppress(OSError):  # it is all hole
                self.start = os.lseek(file, 0, os.SEEK_DATA)
        self._space.output_bytes += self.kept

    @property
    def kept(self) -> int:
        return self.size - self.start

    def read(self, offset: int, length: int) -> bytes:
        with _opened(self._path, os.O_RDONLY) as file:
            return os.pread(file, length, offset)

    def take(self, pipe: int) -> None:
        """Move what is in the pipe now, and no more: something may be filling it without end."""
        (waiting,) = struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))
        if not waiting:
            return
        self._space.mount()
        end = self.size + waiting
        with _opened(self._path, os.O_WRONLY | os.O_CREAT) as file, contextlib.suppress(BlockingIOError):
            while self.size < end and (
                moved := os.splice(pipe, file, end - self.size, None, self.size, os.SPLICE_F_NONBLOCK)
            ):
                self.size += moved
                self._space.add_output(moved)

    async def take_next(self, pipe: int) -> None:
        """Wait for bytes in the pipe, and move them. While the tmpfs is full, their writer waits."""
        await descriptors.until_readable(pipe)
        await self._space.wait_turn()
        try:
            self.take(pipe)
        except OSError:
            await asyncio.sleep(_RETRY_SECONDS)

    def drop_before(self, offset: int) -> None:
        self._free(offset - offset % _FREE_STEP)

    def drop_all(self) -> None:
        """Only for a stream that has ended."""
        if self.kept:
            self._free(self.size + -self.size % _PAGE)

    def _free(self, end: int) -> None:
        if end > self.start:
            with _opened(self._path, os.O_WRONLY) as file:
                syscalls.punch_hole(file, 0, end)
            start = min(end, self.size)
            self._space.output_bytes -= start - self.start
            self.start = start


class InputBuffer:
    """Bytes on their way into a pipe. The file's first page holds the position of the next one to send.

    The kernel itself advances that position, through a shared mapping.
    """

    def __init__(self, path: pathlib.Path) -> None:
        self._file = os.open(path, os.O_RDWR | os.O_CLOEXEC)
        self._page = mmap.mmap(self._file, _PAGE)
        self._position = ctypes.c_int64.from_buffer(self._page)
        self._freed = _PAGE
        # How many bytes have been appended in all.
        self.size = os.fstat(self._file).st_size - _PAGE

    @staticmethod
    def create(path: pathlib.Path, data: bytes) -> None:
        path.write_bytes(struct.pack("q", _PAGE).ljust(_PAGE, b"\0") + data)

    @property
    def unsent(self) -> int:
        return _PAGE + self.size - self._position.value

    def append(self, data: bytes) -> None:
        """When the tmpfs is nearly full this takes only a part, which `size` shows."""
        self.size += os.pwrite(self._file, data, _PAGE + self.size)

    async def send_next(self, pipe: int) -> None:
        """Move some bytes into the pipe, waiting for room. Raises BrokenPipeError if it has no reader."""
        while True:
            try:
                syscalls.splice_from(self._file, self._position, pipe, min(self.unsent, _MAX_SPLICE))
                break
            except BlockingIOError:
                await descriptors.until_writable(pipe)
        if (end := self._position.value - self._position.value % _FREE_STEP) > self._freed:
            syscalls.punch_hole(self._file, self._freed, end - self._freed)
            self._freed = end

    def close(self) -> None:
        del self._position  # the mapping cannot be closed while this points into it
        self._page.close()
        os.close(self._file)


@contextlib.contextmanager
def _opened(path: pathlib.Path, flags: int) -> Iterator[int]:
    file = os.open(path, flags | os.O_CLOEXEC, 0o600)
    try:
        yield file
    finally:
        os.close(file)
