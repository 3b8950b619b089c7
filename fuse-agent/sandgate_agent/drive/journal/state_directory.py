"""A writer's state directory: its lock, whose it is, how far the journal is flushed, and the segments."""

import contextlib
import errno
import fcntl
import io
import os
import re
import time
from collections.abc import Iterator

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.store import envelope
from sandgate_agent.system import disk

_SEGMENT = re.compile(r"(\d{12})\.(?:log|data)")
_SYNC_POINT_BYTES = 512  # one sector, which a disk writes whole or not at all
_BASE_BYTES = 1024


class Identity(msgspec.Struct, frozen=True, kw_only=True):
    """Which Drive the directory's writer has claimed, and with which token."""

    store_url: str
    namespace: str
    name: str
    holder: str
    token: str
    sandbox_uid: str | None = None


class SyncPoint(msgspec.Struct, frozen=True, kw_only=True):
    """The journal is known to be on the disk up to here, so a fault before this point is damage."""

    boot: str  # the boot ID of the kernel that wrote the rest; while it runs, no write is lost
    segment: int = 0
    length: int = 0


class Base(msgspec.Struct, frozen=True, kw_only=True):
    """The commit that the journal continues, so that a new worker can start without the store.

    `head` may already be ahead of it.
    """

    epoch: int
    commit: head.Commit
    fenced: bool = False
    replacing: bool = False  # `head` may have a commit that did not come from the journal


def boot_id() -> str:
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return file.read().strip()
    except OSError:
        return os.urandom(16).hex()  # never equal to an earlier one: assume a power cut


def exists(path: str) -> bool:
    return os.path.isdir(path)


@contextlib.contextmanager
def translating_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise translate_error(path, error) from error


def translate_error(path: str, error: OSError) -> errors.DriveError:
    if disk.is_full(error):
        return errors.Refused(errno.ENOSPC, f"the node's disk has no room for the journal in {path}")
    return errors.JournalFailed(f"the journal in {path} failed: {error}")


class StateDirectory:
    """One writer's directory. It is locked from construction until `unlock`, or the death of the process."""

    def __init__(self, path: str, *, timeout: float = 0.0) -> None:
        """`timeout` is the seconds to wait for a holder that is dying."""
        self.path = path
        with translating_errors(path):
            disk.make_directories(path)
            self._lock = io.FileIO(os.open(f"{path}/lock", os.O_RDWR | os.O_CREAT, 0o600), "r+")
            if not self._acquire(time.monotonic() + timeout):
                self._lock.close()
                holder = identity.holder if (identity := self.identity()) else "another process"
                raise errors.StateInUse(f"the state directory {path} is in use by {holder}")

    def unlock(self) -> None:
        self._lock.close()

    def identity(self) -> Identity | None:
        data = self._read("writer")
        if data is None and self.segments():
            raise errors.Damaged(f"{self.path} has a journal, but its file 'writer' is missing")
        return None if data is None else envelope.unseal(b"SGWR", data, Identity, f"{self.path}/writer")

    def set_identity(self, identity: Identity) -> None:
        self._replace("writer", envelope.seal(b"SGWR", identity))

    def sync_point(self) -> SyncPoint | None:
        data = self._read("synced")
        if data is None:
            return None
        return envelope.unseal(b"SGSY", data.rstrip(b" "), SyncPoint, f"{self.path}/synced")

    def reset_sync_point(self, sync_point: SyncPoint) -> None:
        """Write and flush it. An existing file is overwritten in place, which works even on a full disk."""
        if os.path.exists(f"{self.path}/synced"):
            self.move_sync_point(sync_point)
            disk.sync(f"{self.path}/synced")
        else:
            self._replace("synced", _encode_sync_point(sync_point))

    def move_sync_point(self, sync_point: SyncPoint) -> None:
        """Overwrite it without a flush. One that lags is still true, and an fsync then costs one flush."""
        with open(f"{self.path}/synced", "r+b", buffering=0) as file:
            disk.write_at(file.fileno(), _encode_sync_point(sync_point), 0)

    def base(self) -> Base | None:
        data = self._read("base")
        return envelope.unseal(b"SGBA", data.rstrip(b" "), Base, f"{self.path}/base") if data else None

    def set_base(self, base: Base) -> None:
        """Overwrite it in place, which works on a full disk.

        It is not flushed: no mount outlives a power cut.
        """
        with translating_errors(self.path):
            fd = os.open(f"{self.path}/base", os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                disk.write_at(fd, envelope.seal(b"SGBA", base).ljust(_BASE_BYTES), 0)
            finally:
                os.close(fd)

    def segments(self) -> list[int]:
        with translating_errors(self.path):
            return sorted(
                {int(match[1]) for match in map(_SEGMENT.fullmatch, os.listdir(self.path)) if match}
            )

    def log_path(self, segment: int) -> str:
        return f"{self.path}/{segment:012d}.log"

    def data_path(self, segment: int) -> str:
        return f"{self.path}/{segment:012d}.data"

    def remove_segment(self, segment: int) -> None:
        disk.remove(self.data_path(segment))
        disk.remove(self.log_path(segment))

    def remove_segments(self) -> None:
        """Delete them durably.

        If a power cut brought them back without a claim, they would look like lost work.
        """
        with translating_errors(self.path):
            for segment in self.segments():
                self.remove_segment(segment)
            disk.sync(self.path)

    def clear(self) -> None:
        """Forget the writer. Everything in the journal must have been published."""
        with translating_errors(self.path):
            if os.listdir(self.path) == ["lock"]:
                return
        self.remove_segments()
        with translating_errors(self.path):
            disk.remove(f"{self.path}/synced")
            disk.remove(f"{self.path}/writer")
            disk.remove(f"{self.path}/base")
            disk.sync(self.path)

    def _acquire(self, deadline: float) -> bool:
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    return False
                time.sleep(0.002)
            else:
                return True

    def _read(self, name: str) -> bytes | None:
        with translating_errors(self.path):
            try:
                with open(f"{self.path}/{name}", "rb") as file:
                    return file.read()
            except FileNotFoundError:
                return None

    def _replace(self, name: str, data: bytes) -> None:
        with translating_errors(self.path):
            disk.write_file(f"{self.path}/draft", data, durable=True)
            os.rename(f"{self.path}/draft", f"{self.path}/{name}")
            disk.sync(self.path)


def _encode_sync_point(sync_point: SyncPoint) -> bytes:
    return envelope.seal(b"SGSY", sync_point).ljust(_SYNC_POINT_BYTES)
