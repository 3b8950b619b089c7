"""File handles. A handle holds its inode number, so it works even in a worker that never saw the `open`.

Its top bits say whether it can write, and pick out who opened it: pyfuse3 tells `read` and `write` nothing
of their caller. Without that table, records only lack a name.
"""

import collections

from sandgate_agent.fs import audit, tree

INODE_BITS = 56
INODE_MASK = (1 << INODE_BITS) - 1
_WRITING = 1 << INODE_BITS
_OPENERS = [opener << INODE_BITS + 1 for opener in range(1, 1 << 63 - INODE_BITS)]


class Handles:
    def __init__(self) -> None:
        self.openers: dict[int, audit.Caller] = {}
        self.writing: collections.Counter[int] = collections.Counter()  # inodes that may have dirty pages

    def open(self, ino: int, caller: tree.Caller, *, writing: bool) -> int:
        handle = ino
        if writing:
            handle |= _WRITING
            self.writing[ino] += 1
        for opener in _OPENERS:
            if handle | opener not in self.openers:
                self.openers[handle | opener] = audit.Caller(caller.uid, caller.pid)
                return handle | opener
        return handle

    def close(self, handle: int) -> None:
        self.openers.pop(handle, None)
        if handle & _WRITING:
            ino = handle & INODE_MASK
            self.writing[ino] -= 1
            if self.writing[ino] <= 0:
                del self.writing[ino]
