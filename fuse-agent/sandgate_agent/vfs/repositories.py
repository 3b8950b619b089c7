"""The git repositories near the top of a mount, and the files that they track. Every function blocks."""

import collections
import re
import stat
import struct
from collections.abc import Iterator

from sandgate_agent.drive import blocking

# The search is bounded, since it runs at each start.
MAX_DEPTH, MAX_ENTRIES, MAX_REPOSITORIES = 3, 5000, 20
MAX_INDEX_BYTES = 32 << 20

_HEADER = struct.Struct(">4sII")
_STAT_BYTES = 40
_EXTENDED = _SKIP_WORKTREE = 0x40  # each in the first byte of its flags
_SHA256 = re.compile(rb"(?im)^\s*objectformat\s*=\s*sha256")


def find(drive: blocking.Blocking, top: int) -> Iterator[tuple[bytes, Iterator[bytes]]]:
    """Each one's path from the top, with its files. Nothing inside a repository is searched."""
    waiting, entries_left, found = collections.deque([(top, b"")]), MAX_ENTRIES, 0
    while waiting and found < MAX_REPOSITORIES:
        directory, path = waiting.popleft()
        if (own := drive.lookup(directory, b".git")) and stat.S_ISDIR(own.mode):
            found += 1
            hash_bytes = 32 if _SHA256.search(_read(drive, own.ino, b"config")) else 20
            yield path, tracked_paths(_read(drive, own.ino, b"index"), hash_bytes=hash_bytes)
        elif path.count(b"/") < MAX_DEPTH and entries_left > 0:
            for each in drive.entries(directory):
                if (entries_left := entries_left - 1) < 0:
                    break
                if stat.S_ISDIR(each.inode.mode) and each.name != b"node_modules":
                    waiting.append((each.inode.ino, path + b"/" + each.name))


def tracked_paths(index: bytes, *, hash_bytes: int = 20) -> Iterator[bytes]:
    """The files in an index of version 2, 3 or 4, as gitformat-index(5) has it. Damage ends the list."""
    magic, version, count = _HEADER.unpack_from(index.ljust(_HEADER.size))
    at, path = _HEADER.size, b""
    for _ in range(count) if magic == b"DIRC" and version in (2, 3, 4) else ():
        start, at = at, at + _STAT_BYTES + hash_bytes + 2
        if at + 2 > len(index):
            return
        # A sparse checkout leaves these alone.
        skipped = index[at - 2] & _EXTENDED and index[at] & _SKIP_WORKTREE
        at += 2 if index[at - 2] & _EXTENDED else 0
        kept = b""
        if version == 4:
            dropped, at = _offset(index, at)
            kept = path[: max(0, len(path) - dropped)]
        if (end := index.find(b"\0", at)) < 0 or len(kept) + end - at > 4096:
            return
        path = kept + index[at:end]
        at = end + 1 if version == 4 else start + (end - start + 8) // 8 * 8
        if path and not skipped:
            yield path


def _offset(data: bytes, at: int) -> tuple[int, int]:
    """git's integer of seven bits a byte, and where it ends."""
    value = -1
    for length, byte in enumerate(data[at : at + 4], start=1):
        value = (value + 1) << 7 | byte & 0x7F
        if byte < 0x80:
            return value, at + length
    return 0, len(data)


def _read(drive: blocking.Blocking, directory: int, name: bytes) -> bytes:
    found = drive.lookup(directory, name)
    return drive.read(found.ino, 0, MAX_INDEX_BYTES) if found and stat.S_ISREG(found.mode) else b""
