"""An overlay's changes as a Drive's rows. What has not changed since the base gives the same rows again."""

import stat
from collections.abc import Iterator

from sandgate_agent.checkpoints.model import attributes, nodes
from sandgate_agent.drive.format import head, rows


class Encoding:
    """Gives nodes inode numbers and turns them into rows.

    A path keeps its number from `base`, and new paths are numbered from `next_inode`.
    """

    def __init__(self, top: nodes.Node, base: nodes.Node | None, next_inode: int) -> None:
        self._next_inode = next_inode
        self._nodes = {rows.ROOT: top}
        self._links = {rows.ROOT: [(0, b"")]}
        top.ino = rows.ROOT
        waiting = [(top, base)]
        while waiting:
            folder, before = waiting.pop()
            below = []
            for name, node in folder.children.items():
                old = before.children.get(name) if before else None
                if self._nodes.get(node.ino) is not node:
                    self._number(node, old)
                self._links.setdefault(node.ino, []).append((folder.ino, name))
                if node.children:
                    below.append((node, old))
            waiting += reversed(below)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """In the order of their keys."""
        for ino in sorted(self._nodes):
            for key, row in _rows(self._nodes[ino], sorted(self._links[ino])):
                yield key, rows.encode(row)

    def commit(self, root: bytes, *, now: int) -> head.Commit:
        return head.Commit(
            root=root,
            next_inode=self._next_inode,
            inodes=len(self._nodes),
            used_bytes=sum(_allocated(node) + _bytes(_xattrs(node)) for node in self._nodes.values()),
            time_ns=now,
            epoch=0,
            segment=0,
        )

    def _number(self, node: nodes.Node, old: nodes.Node | None) -> None:
        if old is not None and old.ino not in self._nodes:
            node.ino = old.ino
        else:
            node.ino = self._next_inode
            self._next_inode += 1
        self._nodes[node.ino] = node


def _rows(node: nodes.Node, links: list[tuple[int, bytes]]) -> Iterator[tuple[bytes, rows.Row]]:
    ino, xattrs, offsets = node.ino, _xattrs(node), _offsets(node)
    folders = sum(stat.S_ISDIR(child.mode) for child in node.children.values())
    inode = rows.Inode(
        ino=ino,
        mode=node.mode,
        uid=node.uid,
        gid=node.gid,
        nlink=2 + folders if stat.S_ISDIR(node.mode) else len(links),
        # The other two times move with every read and every restore, which would change every page.
        atime_ns=node.mtime_ns,
        mtime_ns=node.mtime_ns,
        ctime_ns=node.mtime_ns,
        parent=links[0][0],
        name=links[0][1],
        size=node.size or len(node.children) or len(node.target),
        allocated=_allocated(node),
        target=node.target,
        xattr_bytes=_bytes(xattrs),
        next_offset=max(offsets.values(), default=rows.FIRST_OFFSET - 1) + 1,
    )
    yield rows.key(ino, rows.INODE), inode
    if xattrs:
        yield rows.key(ino, rows.XATTRS), rows.Xattrs(xattrs)
    for number, ref, length in node.chunks:
        yield rows.numbered_key(ino, rows.DATA, number), rows.Chunk(ref, length)
    for name in sorted(offsets):
        yield rows.key(ino, rows.ENTRY) + name, rows.Entry(node.children[name].ino, offsets[name])
    for name, offset in offsets.items():
        yield rows.numbered_key(ino, rows.SLOT, offset), rows.Slot(node.children[name].ino, name)
    for parent, name in links[1:]:
        yield rows.link_key(ino, parent, name), rows.KeyOnly()


def _offsets(node: nodes.Node) -> dict[bytes, int]:
    """Listing offsets, rising.

    They follow the inode numbers, so that a new entry does not move the others.
    """
    offsets, offset = {}, 0
    for ino, name in sorted((child.ino, name) for name, child in node.children.items()):
        offset = offsets[name] = max(offset + 1, rows.FIRST_OFFSET + ino)
    return offsets


def _xattrs(node: nodes.Node) -> dict[bytes, bytes]:
    return node.xattrs | {attributes.OPAQUE: b"y"} if node.opaque else node.xattrs


def _bytes(xattrs: dict[bytes, bytes]) -> int:
    return sum(len(name) + len(value) for name, value in xattrs.items())


def _allocated(node: nodes.Node) -> int:
    return sum(chunk.length for chunk in node.chunks)
