"""Taking a checkpoint: most of it while the pod runs, the rest while it is frozen, and then one swap."""

import contextlib
import logging
from collections.abc import Collection
from typing import NamedTuple

from sandgate_agent.checkpoints.checkpoint_store import CheckpointStore
from sandgate_agent.checkpoints.host import capture
from sandgate_agent.checkpoints.host.stat_cache import Files, Memory
from sandgate_agent.checkpoints.host.stat_cache import StatCache as StatCache
from sandgate_agent.checkpoints.model import packed, sources
from sandgate_agent.checkpoints.transfer import base_parts, commit_scan, copying, overlay_commits, sink
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import checkpoint_slots, gc_barrier, holds
from sandgate_agent.system import heap

logger = logging.getLogger(__name__)


class Sizes(NamedTuple):
    """How large a checkpoint is, and how much of it had to be uploaded."""

    bytes: int  # of content and attributes, in all its parts
    uploaded_bytes: int


class _CapturedOverlay(NamedTuple):
    """An overlay's changes, and the stat cache's entries for its files."""

    top: packed.Folder
    files: Files
    exact: bool


class _HeldDrive(NamedTuple):
    """A private Drive's commit. It cannot change, so copying it can wait until the pod runs again."""

    location: head.DriveLocation
    commit: head.Commit
    hold: holds.Hold

    def renew(self) -> None:
        self.hold.keep([self.commit.root])


class CheckpointBuilder:
    """Takes one checkpoint: `add` each part, then `finish`. It is for one thread at a time.

    It keeps the data of `base` from the collector, so that checkpoint may be deleted meanwhile. Raises
    `CheckpointExists` if the id has been used for a finished checkpoint.
    """

    def __init__(
        self, store: CheckpointStore, checkpoint_id: str, *, base: str | None, stat_cache: StatCache
    ) -> None:
        self._location, self._id, self._base_id, self._stat_cache = (
            store.location,
            checkpoint_id,
            base,
            stat_cache,
        )
        for each in filter(None, (checkpoint_id, base)):
            checkpoint_slots.key(self._location, each)
        self._base: dict[str, checkpoint_slots.Part] = {}
        self._base_error: errors.DriveError | None = None
        self._scanned: dict[str, base_parts.BasePart] = {}
        self._added: dict[str, _CapturedOverlay | _HeldDrive | None] = {}  # None after a failure
        self._holds = contextlib.ExitStack()
        self._ticket, self._open, self._finished = b"", True, False
        self._spool = sink.Spool(store.cache_dir, store.cache_limit)
        self._location.add_to_index()
        gc_barrier.retry(f"checkpoint {self._location}/{checkpoint_id}", self._begin)
        self._sink = sink.Sink(self._location, suffix=self._ticket, spool=self._spool)

    def add(self, part: str, source: sources.Overlay | sources.PrivateDrive, *, live: bool) -> None:
        """Read a part, replacing any earlier read of it.

        With `live` the source may be changing, so the result is rough and serves to upload most of the data
        early. Without it the result is exact, and uploads are left to `finish`. A `PrivateDrive` must last
        until then.
        """
        self._check_open()
        earlier, self._added[part] = self._added.get(part), None
        added: _CapturedOverlay | _HeldDrive
        if isinstance(source, sources.PrivateDrive):
            added = self._hold(source)
            if live:
                copies = self._recall(part).copies
                copying.copy_chunks(added.location, added.commit.root, self._sink, copies, renew=added.renew)
        else:
            memory = self._recall(part)
            known, stored = memory.files, bool(memory.root)
            if isinstance(earlier, _CapturedOverlay):
                known, stored = earlier.files, True
            del earlier  # frees a large tree before the next one is built
            with contextlib.nullcontext() if live else self._sink.deferring():
                top, files = capture.capture(source, self._sink, known, stored=stored, live=live)
            added = _CapturedOverlay(top, files, exact=not live)
        if live:
            self._sink.flush()
        self._added[part] = added

    def finish(self, *, expected: Collection[str] | None = None) -> Sizes:
        """Make the checkpoint, with the base's parts for those that were not added.

        A base that is lost cannot say what parts it had. It is then an error if one of `expected` was not
        added; by default, one of those that the stat cache saw in the base.
        """
        self._check_open()
        parts, memories = self._parts_from_base(expected), {}
        for part in self._added:
            parts[part], memories[part] = self._upload_part(part)
        self._sink.flush()
        # The slot changes last: dying earlier leaves garbage, never a reference to something missing.
        checkpoint_slots.fill(self._location, self._id, self._ticket, parts)
        self._finished = True
        self._stat_cache.parts = {self._id: frozenset(parts)}
        for part, memory in memories.items():
            self._stat_cache.remember(part, memory)
        self.close()
        return Sizes(sum(part.commit.used_bytes for part in parts.values()), self._sink.sent_bytes)

    def close(self) -> None:
        """Abandon it, unless `finish` has returned. Never fails: what stays in the store lapses."""
        if not self._open:
            return
        self._open = False
        self._added, self._scanned = {}, {}
        self._spool.close()
        self._holds.close()
        heap.trim()
        if not self._finished:
            with contextlib.suppress(errors.DriveError):
                checkpoint_slots.abandon(self._location, self._id, self._ticket)

    def _check_open(self) -> None:
        if not self._open:
            raise errors.Misconfigured(f"the draft of checkpoint {self._location}/{self._id} is closed")

    def _begin(self) -> None:
        self._ticket = checkpoint_slots.reserve(self._location, self._id)
        if self._base_id is not None:
            self._base = gc_barrier.protect_all(self._location, self._read_base, checkpoint_slots.roots_of)
        checkpoint_slots.open_upload(
            self._location, self._id, self._ticket, checkpoint_slots.roots_of(self._base)
        )

    def _read_base(self) -> dict[str, checkpoint_slots.Part]:
        assert self._base_id is not None
        self._base_error = None
        try:
            return checkpoint_slots.require(self._location, self._base_id)
        except (errors.CheckpointNotFound, errors.Damaged) as error:
            self._base_error = error
            return {}

    def _hold(self, source: sources.PrivateDrive) -> _HeldDrive:
        location = head.locate(source.store_url, source.namespace, source.name, self._location.timeout)
        hold = holds.Hold(location)
        self._holds.callback(hold.drop)
        return _HeldDrive(location, hold.take(location.read_live_drive).commit, hold)

    def _scan_base(self, part: str) -> base_parts.BasePart:
        if part not in self._scanned:
            found = base_parts.nothing()
            try:
                if part in self._base:
                    found = base_parts.scan(self._location, self._base[part], self._sink)
            except errors.Damaged as error:
                logger.warning("Saving %s of %s/%s in full: %s", part, self._location, self._id, error)
            self._scanned[part] = found
        return self._scanned[part]

    def _recall(self, part: str) -> Memory:
        """What the stat cache knows of a part, less what holds only for another commit or a sound one."""
        memory = self._stat_cache.memories.get(part, Memory())
        return memory if memory.root == self._scan_base(part).sound_root else Memory(files=memory.files)

    def _upload_part(self, part: str) -> tuple[checkpoint_slots.Part, Memory]:
        added = self._added[part]
        if added is None:
            raise errors.DriveError(f"{part} could not be read, so the checkpoint would lack it")
        memory = self._recall(part)
        if isinstance(added, _HeldDrive):
            commit, copies = copying.copy_commit(
                added.location, added.commit, self._sink, memory.copies, renew=added.renew
            )
            return checkpoint_slots.Part(kind="drive", commit=commit), Memory(commit.root, copies=copies)
        commit, layout = overlay_commits.upload(
            self._location, added.top, self._scan_base(part), memory.layout, self._sink
        )
        # A live pass may have seen one file differently under two names, and the commit has only one of them.
        memory = Memory(commit.root, added.files, layout) if added.exact else Memory(files=added.files)
        return checkpoint_slots.Part(kind="overlay", commit=commit), memory

    def _parts_from_base(self, expected: Collection[str] | None) -> dict[str, checkpoint_slots.Part]:
        if self._base_error is not None:
            if expected is None:
                expected = self._stat_cache.parts.get(self._base_id or "", ())
            lacking = sorted(set(expected) - self._added.keys())
            if lacking or not self._added:
                raise _cannot_reuse_error(", ".join(lacking) or "everything", self._base_error)
        reused = {name: part for name, part in self._base.items() if name not in self._added}
        for name, part in reused.items():
            found = commit_scan.CommitScan(self._location, part.commit.root)
            try:
                found.read_all()
            except errors.Damaged as error:
                raise _cannot_reuse_error(name, error) from error
            if missing := found.chunks()[1]:
                raise _cannot_reuse_error(name, f"{missing[0]} is missing from the store, or cut short")
        return reused


def _cannot_reuse_error(what: str, reason: object) -> errors.Damaged:
    return errors.Damaged(f"{what} would have to come from the previous checkpoint, but {reason}")
