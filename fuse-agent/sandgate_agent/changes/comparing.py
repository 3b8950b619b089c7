"""The paths that differ between two commits.

Rows say which inodes differ, and a walk from the top then visits only the names that lead to one. So the two
commits need not agree on what a number means, and forks can be compared.
"""

import itertools
import stat
from collections.abc import Iterator
from typing import NamedTuple

from sandgate import changes
from sandgate.files import Failure
from sandgate.rules.policy import Level
from sandgate_agent.changes.bounds import Bounds, Place
from sandgate_agent.changes.folders import Folder
from sandgate_agent.drive.format import btree, packs, rows
from sandgate_agent.drive.tree.stored import StoredTree, is_directory

# Past this many it is cheaper to visit every chosen name.
_MAX_ROWS = 8 * changes.MAX_PATHS
# A path counts once more for each this many bytes, which bounds memory.
_PATH_BYTES = 1024


class Difference(NamedTuple):
    """A path at which something may differ, if only a time."""

    path: bytes
    old: rows.Inode | None
    new: rows.Inode | None
    # DENY if the caller may not know of it. Then nothing beneath it is listed.
    level: Level = Level.WRITE
    # Otherwise it is listed only because something beneath it may be chosen.
    chosen: bool = True
    allows_symlink: bool = True


class Budget:
    """Counts the paths that one request looks at."""

    def __init__(self) -> None:
        self._left = changes.MAX_PATHS

    def spend(self, path: bytes) -> None:
        self._left -= 1 + len(path) // _PATH_BYTES
        if self._left < 0:
            raise Failure(
                413,
                "TooManyChanges",
                f"more than {changes.MAX_PATHS:,} paths differ; "
                "take a part at a time with --only or --exclude",
            )


def differences(old: Folder, new: Folder, bounds: Bounds) -> list[Difference]:
    """In the order of their paths, parents first."""
    touched, found, budget = _touched(old.tree, new.tree), [], Budget()

    def children(place: Place, was: rows.Inode | None, now: rows.Inode | None) -> Iterator[_Pair]:
        if (
            touched is not None
            and was
            and now
            and was.ino == now.ino
            and is_directory(was)
            and is_directory(now)
        ):
            names = sorted(touched.get(was.ino, ()))
        else:
            names = sorted({*old.tree.names(was), *new.tree.names(now)})
        for child in map(place.child, names):
            if bounds.may_lead_to_chosen(child):
                name = child.path[len(place.path) + 1 :]
                yield child, old.tree.child(was, name), new.tree.child(now, name)

    stack = [iter([(bounds.top, old.top, new.top)] if bounds.may_lead_to_chosen(bounds.top) else [])]
    while stack:
        if (pair := next(stack[-1], None)) is None:
            stack.pop()
            continue
        place, was, now = pair
        if touched is not None and was and now and was.ino == now.ino and was.ino not in touched:
            continue
        chosen, has_children = bounds.is_chosen(place), is_directory(was) or is_directory(now)
        if not (has_children or (chosen and (was or now))):
            continue
        budget.spend(place.path)
        level = _level(old, new, bounds, place, was, now)
        # The folder itself is never added or deleted.
        if place.path or (was and now):
            found.append(Difference(place.path, was, now, level, chosen, not place.rules.no_symlink))
        if has_children and level is not Level.DENY:
            stack.append(children(place, was, now))
    return found


def is_same(
    one_tree: StoredTree, one: rows.Inode | None, other_tree: StoredTree, other: rows.Inode | None
) -> bool:
    """Times, link counts and what is in a directory do not count."""
    if one is None or other is None:
        return one is other
    return (
        (one.mode, one.uid, one.gid) == (other.mode, other.uid, other.gid)
        and one_tree.xattrs(one) == other_tree.xattrs(other)
        and has_same_content(one_tree, one, other_tree, other)
    )


def has_same_content(
    one_tree: StoredTree, one: rows.Inode, other_tree: StoredTree, other: rows.Inode
) -> bool:
    if (stat.S_IFMT(one.mode), one.rdev, one.target) != (stat.S_IFMT(other.mode), other.rdev, other.target):
        return False
    if not stat.S_ISREG(one.mode):
        return True
    if one.size != other.size:
        return False
    ones, others = one_tree.chunks(one), other_tree.chunks(other)
    for index in ones.keys() | others.keys():
        left, right, start = ones.get(index), others.get(index), index * rows.CHUNK
        if left and right and left.length == right.length:
            if left.ref[: packs.DIGEST_BYTES] != right.ref[: packs.DIGEST_BYTES]:
                return False
        # One may have zeros where the other has a hole.
        elif one_tree.read(one, start, start + rows.CHUNK) != other_tree.read(
            other, start, start + rows.CHUNK
        ):
            return False
    return True


_Pair = tuple[Place, rows.Inode | None, rows.Inode | None]


def _level(
    old: Folder, new: Folder, bounds: Bounds, place: Place, was: rows.Inode | None, now: rows.Inode | None
) -> Level:
    level = place.rules.verdict.level
    if bounds.judges_links and place.path:
        # What has since been moved out of sight must not come back under its old name.
        moved = new.tree.inode(was.ino) if was and not (now and now.ino == was.ino) else None
        linked = [(folder, each) for folder, each in ((old, was), (new, now)) if each and each.nlink > 1]
        level = min([level, *itertools.starmap(bounds.level_of, [*linked, (new, moved)])])
    are_directories = all(is_directory(each) for each in (was, now) if each)
    return Level.DENY if level is Level.PASS and not are_directories else level


def _touched(old: StoredTree, new: StoredTree) -> dict[int, set[bytes]] | None:
    """The inodes that differ or lead to one that does, each with the names that do. None if too many."""
    found: dict[int, set[bytes]] = {}
    waiting: list[rows.Inode] = []
    last, shared = 0, min(old.commit.next_inode, new.commit.next_inode)
    for count, (key, _) in enumerate(btree.differences(new.source.page, old.commit.root, new.commit.root)):
        if count > _MAX_ROWS:
            return None
        if (ino := rows.ino_of(key)) >= shared:
            break
        if ino != last and (inode := new.inode(ino)) and old.inode(ino):
            found[ino] = set()
            waiting.append(inode)
        last = ino
        if key[6] == rows.ENTRY and ino in found:
            found[ino].add(key[rows.PREFIX_BYTES :])
    while waiting:
        for parent, name in new.links(waiting.pop()):
            if parent not in found and (directory := new.inode(parent)):
                found[parent] = set()
                waiting.append(directory)
            found[parent].add(name)
    return found
