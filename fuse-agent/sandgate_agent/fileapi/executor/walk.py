"""Lists a tree in the byte order of its names, parents first.

A walk can continue after any path, even one that no longer exists.
"""

import stat
from collections.abc import Iterator

from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.fileapi import steps

_BATCH = 32


def page(drive: api.Drive, top: int, step: steps.Walk) -> list[steps.Item]:
    items: list[steps.Item] = []
    bytes_left = steps.PIECE_BYTES
    try:
        for path, inode in _walk(drive, top, step):
            wanted = step.contents and stat.S_ISREG(inode.mode)
            data = (
                drive.read(inode.ino, 0, inode.size) if wanted and inode.size <= steps.PIECE_BYTES else None
            )
            items.append(steps.Item(path, inode, data))
            bytes_left -= len(path) + len(inode.target) + (inode.size if wanted else 0)
            if bytes_left <= 0 or len(items) >= min(step.limit, steps.MAX_WALK_ITEMS):
                break
    except errors.WouldBlock:
        if not items:
            raise
    return items


def _walk(drive: api.Drive, top: int, step: steps.Walk) -> Iterator[tuple[bytes, rows.Inode]]:
    # `entered` has the directories below the top. `stack` has the entries left in the top and in each.
    entered: list[bytes] = []
    stack = []
    directory = top
    for name in step.after:
        stack.append(_entries(drive, directory, name))
        inode = drive.lookup(directory, name) if step.recursive else None
        if inode is None or not stat.S_ISDIR(inode.mode):
            break
        entered.append(name)
        directory = inode.ino
    else:
        stack.append(_entries(drive, directory, b""))
    while stack:
        entry = next(stack[-1], None)
        if entry is None:
            del stack[-1], entered[-1:]
            continue
        yield b"/".join([*entered, entry.name]), entry.inode
        if step.recursive and stat.S_ISDIR(entry.inode.mode):
            entered.append(entry.name)
            stack.append(_entries(drive, entry.inode.ino, b""))


def _entries(drive: api.Drive, directory: int, after: bytes) -> Iterator[reports.DirEntry]:
    while batch := drive.sorted_names(directory, after, limit=_BATCH):
        yield from batch
        after = batch[-1].name
