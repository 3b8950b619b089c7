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
from sandgate_agent.checkpoints.model import attributes, mount_points, nodes, owners, sources
from sandgate_agent.checkpoints.transfer import sink
from sandgate_agent.drive.format import rows


class _Folder(NamedTuple):
    """A directory whose entries are being read."""

    node: nodes.Node
    waiting: list[bytes]
    mounts: mount_points.MountTree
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
        top = walk.run(mount_points.tree(source.mount_points))
    if source.ids:
        owners.to_inside(top, source.ids)
    return top, walk.cached


class _Walk:
    """One depth-first pass over the upper and merged directories together."""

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
        # Caching a file means writing its pages back first, and a frozen pod should not wait for that.
        self._caching = live and mapped_writes.are_noticed(upper.fd)
        self._linked: dict[tuple[bool, cursor.Identity], nodes.Node] = {}
        self.cached: stat_cache.Files = {}

    def run(self, mounts: mount_points.MountTree) -> nodes.Node:
        top = self._folder(mounts, whole=False)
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
                node = self._read_leaf(name, whole=folder.whole)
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
            return self._folder(parent.mounts.get(name, {}), whole=parent.whole)
        except OSError:
            for each in self._upper, self._merged:
                if len(each.names) > depth:
                    each.up()
            raise

    def _leave(self) -> None:
        self._upper.up()
        self._merged.up()

    def _folder(self, mounts: mount_points.MountTree, *, whole: bool) -> _Folder:
        fd = (self._upper if self._upper.present else self._merged).fd
        node, present = _node(os.fstat(fd)), attributes.names(cursor.path_of(fd))
        node.xattrs = _xattrs(cursor.path_of(fd), present)
        if self._upper.names and not whole:  # overlayfs ignores these attributes on its root
            whole = node.opaque = not attributes.NOT_MERGED_IN_PLACE.isdisjoint(present)
        listing = (self._merged if whole else self._upper).listing()
        waiting = sorted((name for name in listing if not mount_points.is_mount(mounts, name)), reverse=True)
        return _Folder(node, waiting, mounts, whole)

    def _read_leaf(self, name: bytes, *, whole: bool) -> nodes.Node | None:
        """None for a directory."""
        try:
            side, info = self._upper, os.lstat(name, dir_fd=self._upper.fd)
        except FileNotFoundError:
            if not whole:
                raise
            side, info = self._merged, os.lstat(name, dir_fd=self._merged.fd)
        if stat.S_ISDIR(info.st_mode):
            return None
        if stat.S_IFMT(info.st_mode) not in nodes.TYPES:
            # A socket or a device is left out, but what it replaced must not come back.
            return nodes.Node(nodes.WHITEOUT)
        key = side is self._upper, cursor.identity(info)
        node = self._linked.get(key) or self._from_cache(info) or self._read(side, name)
        if info.st_nlink > 1:
            self._linked[key] = node
        return node

    def _from_cache(self, info: os.stat_result) -> nodes.Node | None:
        key, node = stat_cache.key_of(info), _node(info)
        if key not in self._known or not stat_cache.fill_from(self._known[key], self._sink.chunks, node):
            return None
        self.cached[key] = self._known[key]
        return node

    def _read(self, side: cursor.Cursor, name: bytes) -> nodes.Node:
        with cursor.open_path(side.fd, name) as pin:
            now, info, path = time.time_ns(), os.fstat(pin), cursor.path_of(pin)
            node, present = _node(info), attributes.names(path)
            if side is self._upper and not attributes.CONTENT_ELSEWHERE.isdisjoint(present):
                return self._read(self._merged, name)
            node.xattrs = _xattrs(path, present)
            if stat.S_ISLNK(node.mode):
                node.target = os.readlink(b"", dir_fd=pin)
            elif stat.S_ISREG(node.mode):
                cache = self._caching and side is self._upper
                if self._read_content(
                    node, path, cache=cache and stat_cache.has_settled(info.st_ctime_ns, now=now)
                ):
                    self.cached[stat_cache.key_of(info)] = stat_cache.entry_of(node)
            elif not stat.S_ISFIFO(node.mode):
                raise OSError(errno.ESTALE, "it was replaced while it was being read")
        return node

    def _read_content(self, node: nodes.Node, path: bytes, *, cache: bool) -> bool:
        """Upload the file's chunks. True if any later change is sure to move its ctime."""
        fd = os.open(path, os.O_RDONLY | os.O_NOATIME)
        try:
            # Write back before reading, because a write to a mapped page that is already dirty moves no time.
            watched = cache and mapped_writes.write_back(fd)
            for number, data in content.read(fd, node.size):
                node.chunks.append(nodes.Chunk(number, self._sink.add_chunk(data), len(data)))
        finally:
            os.close(fd)
        return watched


def _node(info: os.stat_result) -> nodes.Node:
    size = info.st_size if stat.S_ISREG(info.st_mode) else 0
    # XFS and ext4 keep dates that 64 bits of nanoseconds cannot.
    mtime_ns = max(-(2**63), min(2**63 - 1, info.st_mtime_ns))
    return nodes.Node(info.st_mode, info.st_uid, info.st_gid, mtime_ns, size)


def _xattrs(path: bytes, present: list[bytes]) -> dict[bytes, bytes]:
    found = attributes.read(path, present)
    if sum(len(name) + len(value) for name, value in found.items()) > rows.MAX_XATTR_BYTES:
        raise OSError(
            errno.E2BIG, f"it has more than {rows.MAX_XATTR_BYTES >> 10} KiB of extended attributes"
        )
    return found
