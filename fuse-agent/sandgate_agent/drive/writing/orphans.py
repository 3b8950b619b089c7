"""Deleting orphans: files that were unlinked while open, and temporary files that never got a name."""

import contextlib
import errno
import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterable, Set

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.ops import directory_ops, temporary_files
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing.appender import Appender
from sandgate_agent.drive.writing.health import Health

logger = logging.getLogger(__name__)

_AT_ONCE = 256  # deletions, before others get the lock


class Orphans:
    """Methods that say that they block take the writer's lock themselves. Call the others with it held."""

    def __init__(self, view: View, health: Health, appender: Appender, lock: threading.Lock) -> None:
        self._view, self._health, self._appender, self._lock = view, health, appender, lock
        self._inodes = appender.orphans
        self._deferred: set[int] = set()  # released, but left for the writer's thread to delete

    def load(self) -> None:
        """Blocks. Find the orphans that earlier writers left, other than uploads that can be resumed."""
        try:
            view, now = self._view.frozen(), time.time_ns()
            self._inodes.update(
                ino
                for ino in directory_ops.orphans(view)
                if not temporary_files.is_resumable(view.inode(ino), now)
            )
        except errors.DriveError as error:
            logger.warning("Cannot find the unlinked files of Drive %s: %s", self._health.location, error)

    def on_named(self, ino: int) -> None:
        """A temporary file has been given a name, and so is no longer an orphan."""
        self._inodes.discard(ino)
        self._deferred.discard(ino)

    def adopt(self, inodes: Iterable[int], *, held: Callable[[int], bool]) -> None:
        """A new commit has these orphans. Those that nobody holds are left for `delete_deferred`."""
        for ino in inodes:
            self._inodes.add(ino)
            if not held(ino):
                self._deferred.add(ino)

    def on_released(self, ino: int) -> None:
        """Nobody holds this inode any more, so delete it if it is an orphan."""
        if ino not in self._inodes:
            return
        try:
            self._health.check_writable()
            self._delete(ino)
        except (errors.WouldBlock, errors.DriveError):
            self._deferred.add(ino)

    def delete_unheld(self, held: Set[int]) -> None:
        for ino in self._inodes - held:
            self.on_released(ino)

    def delete_all(self) -> None:
        """Blocks. What cannot be deleted now stays an orphan, and the next writer tries again."""
        self._delete_each(self._inodes)

    def delete_deferred(self) -> None:
        """Blocks. Delete those that could not be deleted when they were released."""
        self._delete_each(self._deferred)

    def delete_expired_uploads(self) -> None:
        """Blocks. After a failure, the next call tries again."""
        with contextlib.suppress(errors.DriveError):
            while True:
                try:
                    with self._lock:
                        self._health.check_writable()
                        for inode in temporary_files.with_keys(self._view):
                            if not temporary_files.is_resumable(inode, time.time_ns()):
                                self._delete(inode.ino)
                    return
                except errors.WouldBlock as blocked:
                    blocked.wait()

    def _delete_each(self, inodes: set[int]) -> None:
        with contextlib.suppress(errors.DriveError):
            while inodes:
                try:
                    with self._lock:
                        self._health.check_publishable()
                        for ino in list(itertools.islice(inodes, _AT_ONCE)):
                            self._delete(ino)
                except errors.WouldBlock as blocked:
                    blocked.wait()

    def _delete(self, ino: int) -> None:
        if self._health.paused:
            raise errors.Refused(errno.EAGAIN, "the commit is being replaced")
        # This skips the limits: it frees space, and adds only one entry for each that made an orphan.
        self._appender.append(directory_ops.delete_orphan(self._view, ino), b"")
        self._inodes.discard(ino)
        self._deferred.discard(ino)
