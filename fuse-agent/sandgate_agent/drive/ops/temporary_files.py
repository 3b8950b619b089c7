"""Temporary files: written before they have a name, so that nobody sees one half done.

A temporary file is an orphan whose parent is 0. One without a key is deleted like any orphan. One with a key
is a resumable upload: the key is stored as its name, and writers keep it until it has not changed for a day.
"""

import errno
import stat

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import directory_ops
from sandgate_agent.drive.tree.view import View

LIFETIME_NS = 24 * 3600 * 10**9
MAX_WITH_KEYS = 1000


def make(view: View, key: bytes, target: bytes | None, now: int) -> tuple[rows.Change, rows.Inode]:
    ino = view.next_inode
    if ino > rows.MAX_INODE:
        raise errors.Refused(errno.ENOSPC, "the Drive has used every inode number")
    if key and len(with_keys(view)) >= MAX_WITH_KEYS:
        raise errors.Refused(errno.EDQUOT, f"a Drive can have at most {MAX_WITH_KEYS} unfinished uploads")
    if target is not None:
        directory_ops.check_target(target)
    mode, target = (stat.S_IFREG | 0o644, b"") if target is None else (stat.S_IFLNK | 0o777, target)
    inode = rows.Inode(ino, mode, 0, 0, 0, now, now, now, 0, key, len(target), target=target)
    changed: dict[bytes, rows.Row | None] = {
        rows.key(ino, rows.INODE): inode,
        rows.numbered_key(0, rows.ORPHAN, ino): rows.KeyOnly(),
    }
    return rows.Change(changed, 0, 1, orphan=None if key else ino), inode


def is_resumable(inode: rows.Inode, now: int) -> bool:
    return not inode.parent and bool(inode.name) and now - inode.ctime_ns < LIFETIME_NS


def with_keys(view: View) -> list[rows.Inode]:
    """The temporary files that have a key, expired or not."""
    return [
        inode for inode in map(view.inode, directory_ops.orphans(view)) if not inode.parent and inode.name
    ]
