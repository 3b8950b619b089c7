"""Reading an overlay's changes.

The upper directory says what changed, and has most of it. The merged one is asked where the upper is not the
whole truth: for a directory that was replaced or renamed, and a file whose content is still in the image.
"""

import contextlib
import errno
import os
import stat
import time
from typing import NamedTuple

from sandgate_agent.checkpoints.host import content, cursor, mapped_writes, stat_cache
from sandgate_agent.checkpoints.model import attributes, mount_points, nodes, sources
from sandgate_agent.checkpoints.transfer import sink
from sandgate_agent.drive.format import rows


class _Folder(NamedTuple):
    node: nodes.Node
    waiting: list[bytes]
    spared: mount_points.Spares
    whole: bool  # everything in it is captured, and not only its changes


def capture(
    source: sources.Overlay, into: sink.Sink, known: stat_cache.Files, *, live: bool
) -> tuple[nodes.Node, stat_cache.Files]:
    """The tree, and the files that need not be read again. If `live`, what cannot be read is left out."""
    with (
        contextlib.closing(cursor.Cursor(source.upper)) as upper,
        contextlib.closing(cursor.Cursor(source.merged)) as merged,
    ):
        walk = _Walk(upper, merged, into, known, live=live)
        return walk.run(mount_points.tree(source.mount_points)), walk.learnt


class _Walk:
    def __init__(
        self,
        upper: cursor.Cursor,
        merged: cursor.Cursor,
        into: sink.Sink,
        known: stat_cache.Files,
        *,
        live: bool,
    ) -> None:
        self._upper, self._merged, self._sink, self._known, self._live = upper, merged, into, known, live
        # Learning means writing pages back, for which a frozen pod should not wait.
        self._learning = live and mapped_writes.notices_mapped_stores(upper.fd)
        self._linked: dict[tuple[bool, cursor.Identity], nodes.Node] = {}
        self.learnt: stat_cache.Files = {}

    def run(self, spared: mount_points.Spares) -> nodes.Node:
        top = self._folder(spared, whole=False)
        stack = [top]
        while stack:
            folder = stack[-1]
            if not folder.waiting:
                stack.pop()
                if stack:
                    self._leave()
                continue
            name = folder.waiting.pop()
            try:
                node = self._leaf(name, whole=folder.whole)
                if node is None:
                    stack.append(self._enter(folder, name))
                    node = stack[-1].node
                folder.node.children[name] = node
            except OSError as error:
                if not self._live:
                    path = nodes.show([*self._upper.names[: len(stack) - 1], name])
                    raise OSError(error.errno, f"{path} cannot be saved: {error.strerror}") from error
        return top.node

    def _enter(self, parent: _Folder, name: bytes) -> _Folder:
        depth = len(self._upper.names)
        try:
            self._upper.down(name)
            self._merged.down(name)
            return self._folder(parent.spared.get(name, {}), whole=parent.whole)
        except OSError:
            for each in self._upper, self._merged:
                if len(each.names) > depth:
                    each.up()
            raise

    def _leave(self) -> None:
        self._upper.up()
        self._merged.up()

    def _folder(self, spared: mount_points.Spares, *, whole: bool) -> _Folder:
        fd = (self._upper if self._upper.present else self._merged).fd
        node, present = _node(os.fstat(fd)), attributes.names(cursor.path_of(fd))
        node.xattrs = _xattrs(cursor.path_of(fd), present)
        if self._upper.names and not whole:  # overlayfs ignores these attributes on its root
            whole = node.opaque = not attributes.NOT_MERGED_IN_PLACE.isdisjoint(present)
        listing = (self._merged if whole else self._upper).listing()
        waiting = sorted((name for name in listing if not mount_points.is_mount(spared, name)), reverse=True)
        return _Folder(node, waiting, spared, whole)

    def _leaf(self, name: bytes, *, whole: bool) -> nodes.Node | None:
        """None for a directory."""
        try:
            side, facts = self._upper, os.lstat(name, dir_fd=self._upper.fd)
        except FileNotFoundError:
            if not whole:
                raise
            side, facts = self._merged, os.lstat(name, dir_fd=self._merged.fd)
        if stat.S_ISDIR(facts.st_mode):
            return None
        if stat.S_IFMT(facts.st_mode) not in nodes.TYPES:
            # A socket or a device is left out, but what it replaced must not come back.
            return nodes.Node(nodes.WHITEOUT)
        key = side is self._upper, cursor.identity(facts)
        node = self._linked.get(key) or self._recall(facts) or self._read(side, name)
        if facts.st_nlink > 1:
            self._linked[key] = node
        return node

    def _recall(self, facts: os.stat_result) -> nodes.Node | None:
        key, node = stat_cache.stamp(facts), _node(facts)
        if key not in self._known or not stat_cache.recall(self._known[key], self._sink.chunks, node):
            return None
        self.learnt[key] = self._known[key]
        return node

    def _read(self, side: cursor.Cursor, name: bytes) -> nodes.Node:
        with cursor.pinned(side.fd, name) as pin:
            now, facts, path = time.time_ns(), os.fstat(pin), cursor.path_of(pin)
            node, present = _node(facts), attributes.names(path)
            if side is self._upper and not attributes.CONTENT_ELSEWHERE.isdisjoint(present):
                return self._read(self._merged, name)
            node.xattrs = _xattrs(path, present)
            if stat.S_ISLNK(node.mode):
                node.target = os.readlink(b"", dir_fd=pin)
            elif stat.S_ISREG(node.mode):
                learn = self._learning and side is self._upper
                if self._fill(node, path, learn=learn and stat_cache.has_settled(facts.st_ctime_ns, now=now)):
                    self.learnt[stat_cache.stamp(facts)] = stat_cache.describe(node)
            elif not stat.S_ISFIFO(node.mode):
                raise OSError(errno.ESTALE, "it was replaced while it was being read")
        return node

    def _fill(self, node: nodes.Node, path: bytes, *, learn: bool) -> bool:
        """True if any later change will move the file's ctime."""
        fd = os.open(path, os.O_RDONLY | os.O_NOATIME)
        try:
            # Before reading: a store to a mapped page that is already dirty moves no time.
            watched = learn and mapped_writes.write_back(fd)
            for number, data in content.read(fd, node.size):
                node.pieces.append(nodes.Piece(number, self._sink.add_chunk(data), len(data)))
        finally:
            os.close(fd)
        return watched


def _node(facts: os.stat_result) -> nodes.Node:
    size = facts.st_size if stat.S_ISREG(facts.st_mode) else 0
    # XFS and ext4 keep dates that 64 bits of nanoseconds cannot.
    mtime_ns = max(-(2**63), min(2**63 - 1, facts.st_mtime_ns))
    return nodes.Node(facts.st_mode, facts.st_uid, facts.st_gid, mtime_ns, size)


def _xattrs(path: bytes, present: list[bytes]) -> dict[bytes, bytes]:
    found = attributes.read(path, present)
    if sum(len(name) + len(value) for name, value in found.items()) > rows.MAX_XATTR_BYTES:
        raise OSError(
            errno.E2BIG, f"it has more than {rows.MAX_XATTR_BYTES >> 10} KiB of extended attributes"
        )
    return found
