"""Writes to /dev/fuse: replies, and notifications that invalidate the kernel's cache."""

import ctypes
import errno
import functools
import gc
import math
import os
import select
import threading
from collections.abc import Callable, Iterable

from sandgate_agent.fuse.transport import event_loop, wire

# The kernel has forgotten it already, or the connection has ended.
_TOO_LATE = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ENODEV, errno.ENOTCONN, errno.ECONNABORTED})
_CLOSE_RANGE, _UNSHARE = 436, 2
_HEADER_BYTES = wire.OUT_HEADER.size
_libc = ctypes.CDLL(None)


class Device:
    """The writing side of one FUSE connection."""

    def __init__(self, loop: event_loop.EventLoop) -> None:
        self.fd = -1
        self.serving = False  # until requests are being answered, an invalidation could wait for ever
        self._loop = loop
        self._invalidating = 0
        self._count_lock = threading.Lock()
        self._stopping = False

    def reply(self, unique: int, body: bytes, code: int = 0) -> None:
        try:
            os.writev(self.fd, (wire.OUT_HEADER.pack(_HEADER_BYTES + len(body), -code, unique), body))
        except OSError as error:
            self._raise_unless_too_late(error)

    def resend(self) -> bool:
        """Have every request that was read and not answered queued again. False if the kernel cannot."""
        try:
            os.write(self.fd, wire.OUT_HEADER.pack(_HEADER_BYTES, wire.NOTIFY_RESEND, 0))
        except OSError:
            return self._poll(select.POLLERR)
        return True

    def is_readable(self) -> bool:
        return self._poll(select.POLLIN | select.POLLERR)

    def has_request(self) -> bool:
        return self._poll(select.POLLIN) and not self._poll(select.POLLERR)

    def expire_attributes(self, ino: int) -> None:
        """Drop an inode's attributes only, which never waits."""
        self._notify(_inode_message(ino, -1))

    async def invalidate(self, names: Iterable[wire.Name] = (), inodes: Iterable[int] = ()) -> None:
        """Drop the names, then the inodes' attributes and pages. Dirty pages are written out first.

        This waits for requests that are under way, so it runs in a thread while they are being answered.
        Names go first because that also waits for a lookup whose inode is not in place yet.
        """
        messages = [*(_name_message(*name) for name in names), *(_inode_message(ino, 0) for ino in inodes)]
        if messages:
            await self.run_isolated(
                [functools.partial(self._notify, each) for each in messages], notifying=True
            )
        if self._stopping:
            # It was cut short, so never report it done: the next worker will redo it.
            await self._loop.sleep(math.inf)

    async def run_isolated(self, steps: Iterable[Callable[[], None]], *, notifying: bool = False) -> None:
        """Take steps that wait in the kernel for requests, in a thread.

        A shutdown waits for the one under way.
        """
        await self._loop.run_in_thread(lambda: self._run_isolated(steps, notifying), on_store=False)

    async def stop_invalidating(self) -> None:
        """Start no more invalidations, and wait for those that the kernel is working on."""
        self._stopping = True
        while self._invalidating:
            await self._loop.sleep(0.002)

    def _run_isolated(self, steps: Iterable[Callable[[], None]], notifying: bool) -> None:
        """Use a thread that has closed every descriptor, but the connection if it is `notifying`.

        Not even SIGKILL ends a thread that waits for a directory's lock. If that thread kept the other
        descriptors, the journal would stay locked. The next worker could then never answer the request that
        the thread waits for.
        """
        failures: list[OSError] = []

        def send() -> None:
            if _libc.syscall(_CLOSE_RANGE, self.fd + 1, ctypes.c_uint(-1), _UNSHARE) == 0 and self.fd:
                _libc.syscall(_CLOSE_RANGE, 0, self.fd - notifying, 0)
            try:
                for step in steps:
                    if not self._stopping:
                        step()
            except OSError as error:
                failures.append(error)

        self._count_invalidation(1)
        try:
            thread = threading.Thread(target=send, name="invalidate", daemon=True)
            thread.start()
            thread.join()
        finally:
            self._count_invalidation(-1)
        if failures:
            raise failures[0]

    def _count_invalidation(self, step: int) -> None:
        with self._count_lock:
            self._invalidating += step
            # Pause Python's collector: a finalizer that ran on an isolated thread could not close its file.
            (gc.disable if self._invalidating else gc.enable)()

    def _notify(self, message: bytes) -> None:
        try:
            os.write(self.fd, message)
        except OSError as error:
            self._raise_unless_too_late(error)

    def _raise_unless_too_late(self, error: OSError) -> None:
        if error.errno not in _TOO_LATE and not self._poll(select.POLLERR):
            raise error

    def _poll(self, events: int) -> bool:
        poller = select.poll()
        poller.register(self.fd, select.POLLIN)
        return any(found & events for _, found in poller.poll(0))


def _inode_message(ino: int, offset: int) -> bytes:
    return wire.INVAL_INODE.pack(wire.INVAL_INODE.size, wire.NOTIFY_INVAL_INODE, 0, ino, offset, 0)


def _name_message(parent: int, name: bytes) -> bytes:
    length = wire.INVAL_ENTRY.size + len(name) + 1
    return wire.INVAL_ENTRY.pack(length, wire.NOTIFY_INVAL_ENTRY, 0, parent, len(name)) + name + b"\0"
