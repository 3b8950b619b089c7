"""Who a mount's root belongs to: the workspace's user, until a `chown` says otherwise.

A `chown` holds for every later mount of the same user. For another it does not, or they could not use the
Drive. The directory's `rdev`, which means nothing else, is one more than that user's id.
"""

import stat

from msgspec.structs import replace

from sandgate_agent.drive.format import rows
from sandgate_agent.vfs import tree


def shown(root: rows.Inode, uid: int, gid: int) -> rows.Inode:
    return root if root.rdev == uid + 1 else replace(root, uid=uid, gid=gid)


def complete(changes: tree.Attributes, root: rows.Inode, uid: int, gid: int) -> None:
    """Add to a `setattr` of the root, so that what is stored is what is then shown."""
    now = shown(root, uid, gid)
    if "uid" in changes or "gid" in changes:
        changes["uid"], changes["gid"] = changes.get("uid", now.uid), changes.get("gid", now.gid)
        changes["rdev"] = uid + 1
    elif changes.get("mode", 0) & stat.S_ISGID:
        changes["gid"] = now.gid  # which it passes on
