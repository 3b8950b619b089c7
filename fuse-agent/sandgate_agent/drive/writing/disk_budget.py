"""What one writer takes of the disk that holds its journal, and what can be done when that is short."""

import contextlib
import errno
import logging
import os
import threading
from collections.abc import Iterator

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.gc import private_store
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.drive.transfer import cache
from sandgate_agent.drive.tree.view import View
from sandgate_agent.store import stores
from sandgate_agent.system import disk_space

logger = logging.getLogger(__name__)

# Between two looks at the disk a writer uses this part of its headroom, since others are using it too.
_STEPS = 16


class Room:
    """The writer's lock is held, except for `publishing`, `tidy` and `relieve`, which block."""

    def __init__(self, place: head.DriveLocation, settings: options.Options, view: View) -> None:
        self._place, self._settings, self._view = place, settings, view
        path = stores.directory_of(settings.store_url)
        self._local = path is not None and _same_disk(path, settings.state_dir)
        self._tidier = private_store.Tidier(place, path, view.commit) if path and settings.private else None
        self._uploaded, self._sweep = 0, 0  # since the last collection of a shared store
        self._turn, self._relieved = 0, -1
        self._refusing = False
        self._trimmed = threading.Event()  # clear while published segments may still be open
        self._trimmed.set()

    def budget(self, length: int) -> tuple[int, int] | None:
        """The records and bytes that need no further look, or None if `length` bytes do not fit."""
        disk, layers = self._measure(), self._view.layers
        journal = sum(each.bytes for each in layers)
        coming = 0
        if self._local:
            records = sum(each.records for each in layers)
            stored = self._view.commit.used_bytes
            coming = publishing_cost(journal_bytes=journal, records=records, stored=stored)
        left = self._left(disk._replace(free=disk.free - coming), journal + coming, length)
        if left < 0:
            return None
        self._refusing = False
        return left // (rows.CHUNK * _STEPS if self._local else disk_space.BLOCK), left // _STEPS

    def check_hope(self, length: int) -> None:
        """For a change that does not fit. Returns only if publishing may make room for it."""
        if self._relieved != self._turn:
            raise errors.WouldBlock("room is being made on the node's disk", self.relieve)
        disk, layers = self._measure(), self._view.layers
        if self._tidier and any(each.cuts for each in layers):
            return
        passing = sum(each.bytes for each in layers)
        if not passing:
            raise self.refusal()
        # A publication that is under way has put packs in the cache, and in a local store.
        passing += max(0, cache.disk_usage(self._settings.cache_dir) - disk.emergency_bytes)
        passing += self._view.source.sent_bytes() if self._local else 0
        if self._left(disk._replace(free=disk.free + passing), 0, length) < 0:
            raise self.refusal()

    def refusal(self) -> errors.Refused:
        message = (
            f"the node's disk has no more room for Drive {self._place}; "
            f"delete files, or free space on the disk of {self._settings.state_dir}"
        )
        if not self._refusing:
            logger.warning("Refusing writes: %s", message)
        self._refusing = True
        return errors.Refused(errno.ENOSPC, message)

    def published(self, commit: head.Commit, *, sweep: int) -> None:
        """Call before the view moves to `commit`."""
        self.seen(sweep=sweep)
        self._trimmed.clear()
        uploaded = self._view.source.sent_bytes()
        self._view.source.sent.clear()
        self._uploaded += uploaded
        if self._tidier:
            deleted = max(0, self._view.commit.used_bytes - commit.used_bytes)
            self._tidier.published(uploaded=uploaded, deleted=deleted)

    def seen(self, *, sweep: int | None) -> None:
        """Time has passed, so `relieve` is worth another try. `sweep` is as `head` has it."""
        self._turn += 1
        if sweep is not None and sweep != self._sweep:
            self._uploaded, self._sweep = 0, sweep

    @contextlib.contextmanager
    def publishing(self) -> Iterator[None]:
        with self._tidier.publishing() if self._tidier else contextlib.nullcontext():
            try:
                yield
            finally:
                self._trimmed.set()

    def tidy(self, *, idle: bool) -> None:
        if self._tidier:
            self._tidier.tidy(idle=idle)

    def relieve(self) -> None:
        """Give back what nobody needs: most of the cache, and a private store's garbage."""
        turn, settings = self._turn, self._settings
        self._trimmed.wait(settings.timeout)
        if _same_disk(settings.cache_dir, settings.state_dir):
            cache.DiskCache(settings.cache_dir, settings.cache_limit).give_way()
        if self._tidier:
            self._tidier.tidy(urgent=True)
        self._relieved = turn

    def _left(self, disk: disk_space.DiskSpace, unpublished: int, length: int) -> int:
        taken, cost = unpublished, length + disk_space.BLOCK
        if self._local:
            # In a shared store a Drive's packs cannot be told from others', and its garbage stays for hours.
            shared = max(self._view.commit.used_bytes, self._uploaded)
            taken, cost = taken + (self._tidier.stored if self._tidier else shared), 2 * cost
        return disk_space.headroom(disk, taken=taken, reserve=self._settings.disk_reserve) - cost

    def _measure(self) -> disk_space.DiskSpace:
        with state_directory.translating(self._settings.state_dir):
            return disk_space.measure(self._settings.state_dir)


def _same_disk(one: str, other: str) -> bool:
    try:
        return os.stat(one).st_dev == os.stat(other).st_dev
    except OSError:
        return False


def publishing_cost(*, journal_bytes: int, records: int, stored: int) -> int:
    """At most what a journal adds to the store. The smallest write replaces a chunk at each of its ends."""
    return journal_bytes + min(stored, records * 2 * rows.CHUNK)


def grows(change: rows.Change) -> bool:
    """Overwriting does too, since nothing is stored in place."""
    if change.write is not None or change.used > 0 or change.inodes > 0:
        return True
    return None not in change.rows.values() and any(key[6] == rows.LINK for key in change.rows)
