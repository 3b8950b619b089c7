"""Differences as people see them: with renames, and without the directories that their files imply."""

import collections
import stat
from collections.abc import Iterable
from typing import NamedTuple

import blake3
import msgspec

from sandgate import changes
from sandgate.rules.policy import Level
from sandgate_agent.changes import comparing, folders
from sandgate_agent.changes.bounds import Bounds
from sandgate_agent.changes.comparing import Difference
from sandgate_agent.changes.folders import Folder
from sandgate_agent.drive.format import packs, rows
from sandgate_agent.drive.tree.stored import StoredTree, is_directory

_TYPES: dict[int, changes.FileType] = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
}


class Listed(NamedTuple):
    """A change, with the inodes whose contents it is about."""

    change: changes.Change
    old: rows.Inode | None
    new: rows.Inode | None


def real(found: Iterable[Difference], old: Folder, new: Folder) -> list[Difference]:
    """Those that the caller has chosen and may see, and in which more than a time differs."""
    return [
        each
        for each in found
        if each.chosen
        and each.level is not Level.DENY
        and not comparing.is_same(old.tree, each.old, new.tree, each.new)
    ]


def identifier(found: Iterable[Difference], old: Folder, new: Folder) -> str:
    """It changes with anything that a merge of these differences would bring."""
    digest = blake3.blake3()
    for each in found:
        path = b"/".join(new.names) + each.path
        digest.update(
            msgspec.msgpack.encode(
                [path.lstrip(b"/"), _facts(old.tree, each.old), _facts(new.tree, each.new)]
            )
        )
    return digest.hexdigest(16)


def describe(
    found: list[Difference], old: Folder, new: Folder, bounds: Bounds, *, related: bool
) -> list[Listed]:
    """With `related`, an inode's number means the same file in both commits."""
    filled_before = {folders.parent_of(each.path) for each in found if each.old and each.path}
    filled_after = {folders.parent_of(each.path) for each in found if each.new and each.path}
    pairs: list[tuple[_End | None, _End | None]] = []
    deleted: list[_End] = []
    added: list[_End] = []
    for path, was, now, *_ in found:
        if was and now and is_directory(was) == is_directory(now):
            pairs.append((_End(path, was), _End(path, now)))
            continue
        if was and not (is_directory(was) and path in filled_before):
            deleted.append(_End(path, was))
        if now and not (is_directory(now) and path in filled_after):
            added.append(_End(path, now))
    pairs += _with_renames(deleted, added, old.tree, new.tree, related=related)
    listed = [_listed(before, after, old.tree, new.tree, bounds) for before, after in pairs]
    return sorted(listed, key=lambda each: (changes.in_order(each.change.latest.raw), each.new is not None))


class _End(NamedTuple):
    path: bytes
    inode: rows.Inode


def _with_renames(
    deleted: list[_End], added: list[_End], old: StoredTree, new: StoredTree, *, related: bool
) -> list[tuple[_End | None, _End | None]]:
    def by_number(_: StoredTree, inode: rows.Inode) -> object:
        return (inode.ino, stat.S_IFMT(inode.mode)) if related and not is_directory(inode) else None

    def by_content(tree: StoredTree, inode: rows.Inode) -> object:
        return _content(tree, inode) if inode.size and stat.S_ISREG(inode.mode) else None

    pairs: list[tuple[_End | None, _End | None]] = []
    for key in (by_number, by_content) if deleted and added else ():
        origins = collections.defaultdict(list)
        for each in reversed(deleted):
            origins[key(old, each.inode)].append(each)
        unmatched = []
        for each in added:
            if (value := key(new, each.inode)) is not None and origins.get(value):
                pairs.append((origins[value].pop(), each))
            else:
                unmatched.append(each)
        deleted, added = [each for rest in origins.values() for each in rest], unmatched
    return [*pairs, *((each, None) for each in deleted), *((None, each) for each in added)]


def _listed(
    before: _End | None, after: _End | None, old: StoredTree, new: StoredTree, bounds: Bounds
) -> Listed:
    was, now = before.inode if before else None, after.inode if after else None
    kind: changes.Kind = "added" if before is None else "deleted"
    if before and after:
        kind = "modified" if before.path == after.path else "renamed"
    change = changes.Change(
        kind=kind,
        old=_version(before, bounds),
        new=_version(after, bounds),
        mount=bounds.mount,
        content_changed=not (was and now and comparing.has_same_content(old, was, new, now)),
        xattrs_changed=now is not None and new.xattrs(now) != (old.xattrs(was) if was else {}),
    )
    return Listed(change, was, now)


def _version(end: _End | None, bounds: Bounds) -> changes.Version | None:
    if end is None:
        return None
    name, inode = changes.Name.of(bounds.shown(end.path)), end.inode
    return changes.Version(
        path=name.path,
        path_base64=name.path_base64,
        type=_TYPES.get(stat.S_IFMT(inode.mode), "other"),
        mode=stat.S_IMODE(inode.mode),
        uid=inode.uid,
        gid=inode.gid,
        # A directory's real size would count names that the rules hide.
        size=0 if is_directory(inode) else inode.size,
        content=inode.target or None,
    )


def _content(tree: StoredTree, inode: rows.Inode) -> bytes:
    chunks = [(index, each.ref[: packs.DIGEST_BYTES]) for index, each in tree.chunks(inode).items()]
    return blake3.blake3(msgspec.msgpack.encode([inode.size, chunks])).digest()


def _facts(tree: StoredTree, inode: rows.Inode | None) -> object:
    if inode is None:
        return None
    content = _content(tree, inode) if stat.S_ISREG(inode.mode) else inode.target
    return inode.mode, inode.uid, inode.gid, inode.rdev, content, sorted(tree.xattrs(inode).items())
