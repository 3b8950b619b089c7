"""Open files and directories. A handle is the id of the request that opened it, so a resent one adds none."""

import errno

from sandgate_agent.drive import errors
from sandgate_agent.fs import wire
from sandgate_agent.fs.resuming import records

MAX_OPEN = 65_536


class Handles:
    def __init__(self, note: records.Note) -> None:
        self.open: dict[int, records.Opened] = {}
        self._note = note

    def check_room(self) -> None:
        if len(self.open) >= MAX_OPEN:
            raise errors.Refused(errno.ENFILE, f"a pod can have at most {MAX_OPEN} files open on its mounts")

    def add(self, request: wire.Request, ino: int, *, directory: bool = False, writing: bool = False) -> int:
        handle = request.id
        self.open[handle] = opened = records.Opened(handle, ino, directory, writing, request.uid, request.pid)
        self._note(opened)
        return handle

    def close(self, handle: int) -> bool:
        """False if it was closed already."""
        self._note(records.Closed(handle))
        return self.open.pop(handle, None) is not None

    def writing(self) -> set[int]:
        """The inodes that may have dirty pages."""
        return {opened.ino for opened in self.open.values() if opened.writing}

    def replay(self, record: records.Opened | records.Closed) -> None:
        if isinstance(record, records.Opened):
            self.open[record.handle] = record
        else:
            self.open.pop(record.handle, None)
