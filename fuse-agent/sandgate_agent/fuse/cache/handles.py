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
        self._log_entry = log_entry

    def check_limit(self) -> None:
        if len(self.open) >= MAX_OPEN:
            raise errors.Refused(errno.ENFILE, f"a pod can have at most {MAX_OPEN} files open on its mounts")

    def add(self, request: wire.Request, ino: int, *, directory: bool = False, writing: bool = False) -> int:
        handle = request.id
        self.open[handle] = opened = resume_entries.HandleOpened(
            handle, ino, directory, writing, request.uid, request.pid
        )
        self._log_entry(opened)
        return handle

    def close(self, handle: int) -> bool:
        """False if it was closed already."""
        self._log_entry(resume_entries.HandleClosed(handle))
        return self.open.pop(handle, None) is not None

    def inodes_open_for_writing(self) -> set[int]:
        """The inodes that may have dirty pages."""
        return {opened.ino for opened in self.open.values() if opened.writing}

    def replay(self, entry: resume_entries.HandleOpened | resume_entries.HandleClosed) -> None:
        if isinstance(entry, resume_entries.HandleOpened):
            self.open[entry.handle] = entry
        else:
            self.open.pop(entry.handle, None)
