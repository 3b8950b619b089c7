"""Open files and directories. A handle is the id of the request that opened it, so a resent one adds none."""

import errno

from sandgate_agent.drive.base import errors
from sandgate_agent.fuse.transport import wire
from sandgate_agent.protocol import resume_entries

MAX_OPEN = 65_536


class Handles:
    def __init__(self, note: resume_entries.Note) -> None:
        self.open: dict[int, resume_entries.Opened] = {}
        self._note = note

    def check_room(self) -> None:
        if len(self.open) >= MAX_OPEN:
            raise errors.Refused(errno.ENFILE, f"a pod can have at most {MAX_OPEN} files open on its mounts")

    def add(self, request: wire.Request, ino: int, *, directory: bool = False, writing: bool = False) -> int:
        handle = request.id
        self.open[handle] = opened = resume_entries.Opened(
            handle, ino, directory, writing, request.uid, request.pid
        )
        self._note(opened)
        return handle

    def close(self, handle: int) -> bool:
        """False if it was closed already."""
        self._note(resume_entries.Closed(handle))
        return self.open.pop(handle, None) is not None

    def writing(self) -> set[int]:
        """The inodes that may have dirty pages."""
        return {opened.ino for opened in self.open.values() if opened.writing}

    def replay(self, record: resume_entries.Opened | resume_entries.Closed) -> None:
        if isinstance(record, resume_entries.Opened):
            self.open[record.handle] = record
        else:
            self.open.pop(record.handle, None)
