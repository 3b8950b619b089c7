"""How much of the node's disk one writer may take, and how to get space back when the disk is short."""

import contextlib
import errno
import logging
import threading
from collections.abc import Iterator

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.gc import private_store
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.drive.transfer import cache
from sandgate_agent.drive.tree.view import View
from sandgate_agent.store import backends
from sandgate_agent.system import disk_space

logger = logging.getLogger(__name__)

# Between two checks of the disk a writer uses only one part in this many of its headroom, because other
# writers are using the disk too.
_STEPS = 16


class DiskBudget:
    """Call with the writer's lock held, except `publishing`, `collect_if_due` and `reclaim`, which block."""

    def __init__(self, location: head.DriveLocation, settings: options.Options, view: View) -> None:
        self._location, self._settings, self._view = location, settings, view
        path = backends.directory_of(settings.store_url)
        self._store_on_disk = is_store_on_disk(settings)
        self._collector = (
            private_store.Collector(location, path, view.commit) if path and settings.private else None
        )
        self._uploaded, self._sweep = 0, 0  # bytes uploaded since a shared store was last collected
        self._generation, self._reclaimed_generation = 0, -1
        self._refusing = False
        self._trimmed = threading.Event()  # clear while published segments may still be open
        self._trimmed.set()

    def allowance(self, length: int) -> tuple[int, int] | None:
        """How many entries and bytes may be added before the next check. None if `length` does not fit."""
        disk, memtables = self._measure(), self._view.memtables
        journal = sum(each.bytes for each in memtables)
        publishing_bytes = 0
        if self._store_on_disk:
            entries = sum(each.entries for each in memtables)
            stored = self._view.commit.used_bytes
            publishing_bytes = publishing_cost(journal_bytes=journal, entries=entries, stored=stored)
        left = self._bytes_left(
            disk._replace(free=disk.free - publishing_bytes), journal + publishing_bytes, length
        )
        if left < 0:
            return None
        self._refusing = False
        return left // (rows.CHUNK * _STEPS if self._store_on_disk else disk_space.BLOCK), left // _STEPS

    def require_space_after_publishing(self, length: int) -> None:
        """For a change that does not fit now: raise ENOSPC unless publishing may free enough for it.

        If `reclaim` has not been tried lately, this raises `WouldBlock` to try that first.
        """
        if self._reclaimed_generation != self._generation:
            raise errors.WouldBlock("room is being made on the node's disk", self.reclaim)
        disk, memtables = self._measure(), self._view.memtables
        if self._collector and any(each.cuts for each in memtables):
            return
        freed = sum(each.bytes for each in memtables)
        if not freed:
            raise self.no_space_error()
        # A publication that is under way has put packs in the cache, and in a local store.
        freed += max(0, cache.disk_usage(self._settings.cache_dir) - disk.emergency_bytes)
        freed += self._view.source.sent_bytes() if self._store_on_disk else 0
        if self._bytes_left(disk._replace(free=disk.free + freed), 0, length) < 0:
            raise self.no_space_error()

    def no_space_error(self) -> errors.Refused:
        message = (
            f"the node's disk has no more room for Drive {self._location}; "
            f"delete files, or free space on the disk of {self._settings.state_dir}"
        )
        if not self._refusing:
            logger.warning("Refusing writes: %s", message)
        self._refusing = True
        return errors.Refused(errno.ENOSPC, message)

    def on_published(self, commit: head.Commit, *, sweep: int) -> None:
        """Call before the view moves to `commit`."""
        self.on_time_passed(sweep=sweep)
        self._trimmed.clear()
        uploaded = self._view.source.sent_bytes()
        self._view.source.sent.clear()
        self._uploaded += uploaded
        if self._collector:
            deleted = max(0, self._view.commit.used_bytes - commit.used_bytes)
            self._collector.on_published(uploaded=uploaded, deleted=deleted)

    def on_time_passed(self, *, sweep: int | None) -> None:
        """Allow another `reclaim`. A new `sweep` from `head` means that a shared store was collected."""
        self._generation += 1
        if sweep is not None and sweep != self._sweep:
            self._uploaded, self._sweep = 0, sweep

    @contextlib.contextmanager
    def publishing(self) -> Iterator[None]:
        with self._collector.publishing() if self._collector else contextlib.nullcontext():
            try:
                yield
            finally:
                self._trimmed.set()

    def collect_if_due(self, *, idle: bool) -> None:
        if self._collector:
            self._collector.collect_if_due(idle=idle)

    def reclaim(self) -> None:
        """Give back what nobody needs: most of the cache, and a private store's garbage."""
        generation, settings = self._generation, self._settings
        self._trimmed.wait(settings.timeout)
        if disk_space.is_same_disk(settings.cache_dir, settings.state_dir):
            cache.DiskCache(settings.cache_dir, settings.cache_limit).shrink_to_minimum()
        if self._collector:
            self._collector.collect_if_due(urgent=True)
        self._reclaimed_generation = generation

    def _bytes_left(self, disk: disk_space.DiskSpace, unpublished: int, length: int) -> int:
        taken, cost = unpublished, length + disk_space.BLOCK
        if self._store_on_disk:
            # In a shared store a Drive's packs cannot be told from others', and its garbage stays for hours.
            shared = max(self._view.commit.used_bytes, self._uploaded)
            taken, cost = taken + (self._collector.stored if self._collector else shared), 2 * cost
        return disk_space.headroom(disk, taken=taken, reserve=self._settings.disk_reserve) - cost

    def _measure(self) -> disk_space.DiskSpace:
        with state_directory.translating_errors(self._settings.state_dir):
            return disk_space.measure(self._settings.state_dir)


def is_store_on_disk(settings: options.Options) -> bool:
    path = backends.directory_of(settings.store_url)
    return path is not None and disk_space.is_same_disk(path, settings.state_dir)


def publishing_cost(*, journal_bytes: int, entries: int, stored: int) -> int:
    """At most what a journal adds to the store. The smallest write replaces a chunk at each of its ends."""
    return journal_bytes + min(stored, entries * 2 * rows.CHUNK)


def needs_space(change: rows.Change) -> bool:
    """Whether a change takes more disk. Overwriting does, since nothing is stored in place."""
    if change.write is not None or change.used > 0 or change.inodes > 0:
        return True
    return None not in change.rows.values() and any(key[6] == rows.LINK for key in change.rows)
