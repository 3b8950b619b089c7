"""The journal of an open Drive: appending, flushing and trimming its segments.

`append`, `seal`, `detach` and `flusher` are called under the writer's lock. The slow work, which the
last two return, is done outside it.
"""

import os
import threading
from collections.abc import Callable

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.journal import segment, state_directory
from sandgate_agent.system import disk


class Journal:
    """The segments that are not published yet. New entries go to the last one."""

    def __init__(
        self,
        directory: state_directory.StateDirectory,
        replayed: list[segment.Segment],
        *,
        epoch: int,
        published: int,
        inherited: bool = False,
    ) -> None:
        """Keep exactly what was replayed, and flush it before anything is built on it.

        An `inherited` journal was written since the last boot, so it needs no flush that its writer did not.
        """
        self._directory, self._epoch, self._boot = directory, epoch, state_directory.boot_id()
        self._segments = replayed
        self._current: segment.Segment | None = None
        self._last = replayed[-1].number if replayed else published
        self._last_length = replayed[-1].log.length if replayed else 0
        self._flushing = threading.Lock()
        self._trimming = threading.Lock()
        self._stopped = False
        self.failure: str | None = None
        self.replayed_to = (self._last, self._last_length) if replayed else self.end()

        for number in reversed(directory.segments()):
            if not published < number <= self._last:
                directory.remove_segment(number)
        for file in self._files():
            os.ftruncate(file.fd, file.length)
        if inherited and (sync_point := directory.sync_point()) and sync_point.boot == self._boot:
            self._sync_point = sync_point
            return
        for file in self._files():
            os.fsync(file.fd)
            file.synced = file.length
        # The sync point will name this boot, so first make the removal of a power cut's debris durable.
        disk.sync(directory.path)
        self._sync_point = state_directory.SyncPoint(
            boot=self._boot, segment=self._last, length=self._last_length
        )
        directory.reset_sync_point(self._sync_point)

    def append(self, change: rows.Change, data: bytes) -> tuple[disk.AppendOnlyFile, int, int]:
        """Returns the file and the position of `data`, and the size of the entry."""
        body = rows.encode(change)
        try:
            file, position = (self._current or self._start_segment()).append(body, data)
        except OSError as error:
            raise state_directory.translate_error(self._directory.path, error) from error
        return file, position, segment.FRAME_BYTES + len(body) + len(data)

    def end(self) -> tuple[int, int]:
        """The segment and the position at which the next entry will start."""
        if self._current is None:
            return self._last + 1, segment.HEADER_BYTES
        return self._last, self._current.log.length

    def seal(self) -> int:
        """End the present segment, and return its number. This needs no disk space."""
        if self._current is not None:
            self._last_length, self._current = self._current.log.length, None
        return self._last

    def detach(self, base: state_directory.Base) -> Callable[[], None]:
        """Forget the segments that a commit includes. Returns the work of deleting them."""
        done = [each for each in self._segments if each.number <= base.commit.segment]
        self._segments = self._segments[len(done) :]

        def delete() -> None:
            with self._trimming, state_directory.translating_errors(self._directory.path):
                if self._stopped:
                    return
                self._directory.set_base(base)
                for each in done:
                    self._directory.remove_segment(each.number)

        return delete

    def flusher(self) -> Callable[[], None] | None:
        """The work of flushing everything appended so far, or None if that is done."""
        pending = [(file, file.length) for file in self._files() if file.synced < file.length]
        if not pending:
            return None
        sync_point = state_directory.SyncPoint(
            boot=self._boot, segment=self._last, length=self._segments[-1].log.length
        )
        return lambda: self._flush(pending, sync_point)

    def size(self) -> int:
        return sum(file.length for file in self._files())

    def stop(self) -> None:
        """After this, late work no longer touches the directory, which may have a new owner."""
        with self._flushing, self._trimming:
            self._stopped = True

    def _flush(
        self, pending: list[tuple[disk.AppendOnlyFile, int]], sync_point: state_directory.SyncPoint
    ) -> None:
        with self._flushing:
            if self.failure is not None:
                raise errors.JournalFailed(self.failure)
            pending = [(file, length) for file, length in pending if file.synced < length]
            try:
                for file, _ in pending:
                    os.fdatasync(file.fd)
                if any(not file.synced for file, _ in pending):
                    disk.sync(self._directory.path)
                newer = (sync_point.segment, sync_point.length) > (
                    self._sync_point.segment,
                    self._sync_point.length,
                )
                if newer and not self._stopped:
                    self._directory.move_sync_point(sync_point)
                    self._sync_point = sync_point
            except OSError as error:
                # The kernel may have dropped the pages and would report the next flush as a success, so the
                # failure is permanent.
                self.failure = f"the journal in {self._directory.path} could not be flushed: {error}"
                raise errors.JournalFailed(self.failure) from error
            for file, length in pending:
                file.synced = length

    def _start_segment(self) -> segment.Segment:
        self._current = segment.create(
            self._directory, epoch=self._epoch, number=self._last + 1, previous_length=self._last_length
        )
        self._last += 1
        self._segments.append(self._current)
        return self._current

    def _files(self) -> list[disk.AppendOnlyFile]:
        return [file for each in self._segments for file in (each.data, each.log) if file is not None]
