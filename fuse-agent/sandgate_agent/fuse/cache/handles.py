"""Open files and directories. A handle is the id of the request that opened it, so a resent one adds none."""

import errno

from sandgate_agent.drive.base import errors
from sandgate_agent.fuse.transport import wire
from sandgate_agent.protocol import resume_entries

MAX_OPEN = 65_536


class Handles:
    """One connection's open files and directories."""

    def __init__(self, log_entry: resume_entries.Append) -> None:
        self.open: dict[int, resume_entries.HandleOpened] = {}
        # The inodes that may have dirty pages, and how often each is open for writing.
        self.writers: dict[int, int] = {}
        self._log_entry = log_entry

    def check_limit(self) -> None:
        if len(self.open) >= MAX_OPEN:
            raise errors.Refused(errno.ENFILE, f"a pod can have at most {MAX_OPEN} files open on its mounts")

    def add(self, request: wire.Request, ino: int, *, directory: bool = False, writing: bool = False) -> int:
        opened = resume_entries.HandleOpened(request.id, ino, directory, writing, request.uid, request.pid)
        self._add(opened)
        self._log_entry(opened)
        return opened.handle

    def close(self, handle: int) -> bool:
        """False if it was closed already."""
        self._log_entry(resume_entries.HandleClosed(handle))
        return self._remove(handle)

    def replay(self, entry: resume_entries.HandleOpened | resume_entries.HandleClosed) -> None:
        if isinstance(entry, resume_entries.HandleOpened):
            self._add(entry)
        else:
            self._remove(entry.handle)

    def _add(self, opened: resume_entries.HandleOpened) -> None:
        if opened.writing and opened.handle not in self.open:
            self.writers[opened.ino] = self.writers.get(opened.ino, 0) + 1
        self.open[opened.handle] = opened

    def _remove(self, handle: int) -> bool:
        opened = self.open.pop(handle, None)
        if opened and opened.writing and (others := self.writers.pop(opened.ino) - 1):
            self.writers[opened.ino] = others
        return opened is not None
