"""Reading one file, symlink or FIFO of an overlay, and the attributes of anything in it."""

import errno
import os
import stat
import struct
import time

from sandgate_agent.checkpoints.host import content, cursor, mapped_writes, stat_cache
from sandgate_agent.checkpoints.model import attributes, nodes, owners, packed
from sandgate_agent.checkpoints.transfer import sink
from sandgate_agent.drive.format import rows
from sandgate_agent.system import id_maps

_IDENTITY = struct.Struct("<?QQ")
_WHITEOUT = packed.record_of(nodes.Node(nodes.WHITEOUT))


def identity_of(info: os.stat_result, *, in_upper: bool) -> bytes:
    return _IDENTITY.pack(in_upper, info.st_dev, info.st_ino)


class Reader:
    """Reads in the directory that its cursors are in, and uploads the content."""

    def __init__(
        self,
        upper: cursor.Cursor,
        merged: cursor.Cursor,
        into: sink.Sink,
        ids: id_maps.IdMaps | None,
        *,
        live: bool,
    ) -> None:
        self._upper, self._merged, self._sink, self._ids = upper, merged, into, ids
        # Caching a file means writing its pages back first, and a frozen pod should not wait for that.
        self._caching = live and mapped_writes.are_noticed(upper.fd)
        self._linked: dict[bytes, tuple[bytes, packed.Record]] = {}

    def leaf(
        self, name: bytes, info: os.stat_result, known: packed.Record | None, *, in_upper: bool
    ) -> packed.Leaf:
        """`known` is its record, if the stat cache has that."""
        if stat.S_IFMT(info.st_mode) not in nodes.TYPES:
            # A socket or a device is left out, but what it replaced must not come back.
            return packed.Leaf(name, b"", b"", _WHITEOUT)
        stamp = stat_cache.stamp_of(info)
        identity = identity_of(info, in_upper=in_upper) if info.st_nlink > 1 else b""
        if known is not None:
            return packed.Leaf(name, stamp, identity, known)
        read = self._linked.get(identity) or self._read(self._upper if in_upper else self._merged, name)
        if identity:
            self._linked[identity] = read
        # If it has changed since `info`, the identity and the record may not belong together.
        return packed.Leaf(name, stamp if read[0] == stamp else b"", identity, read[1])

    def directory(
        self, fd: int, info: os.stat_result, present: list[bytes], *, opaque: bool
    ) -> packed.Record:
        node = _node(info)
        node.xattrs, node.opaque = _xattrs(cursor.path_of(fd), present), opaque
        return self._record(node)

    def _read(self, side: cursor.Cursor, name: bytes) -> tuple[bytes, packed.Record]:
        """The stamp is empty unless any later change is sure to give another."""
        with cursor.open_path(side.fd, name) as pin:
            now, info, path = time.time_ns(), os.fstat(pin), cursor.path_of(pin)
            node, present = _node(info), attributes.names(path)
            if side is self._upper and not attributes.CONTENT_ELSEWHERE.isdisjoint(present):
                return self._read(self._merged, name)
            node.xattrs = _xattrs(path, present)
            cache = (
                self._caching and side is self._upper and stat_cache.has_settled(info.st_ctime_ns, now=now)
            )
            if stat.S_ISLNK(node.mode):
                node.target = os.readlink(b"", dir_fd=pin)
            elif stat.S_ISREG(node.mode):
                cache = self._read_content(node, path, cache=cache)
            elif not stat.S_ISFIFO(node.mode):
                raise OSError(errno.ESTALE, "it was replaced while it was being read")
        return stat_cache.stamp_of(info) if cache else b"", self._record(node)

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

    def _record(self, node: nodes.Node) -> packed.Record:
        if self._ids:
            owners.to_inside(node, self._ids)
        return packed.record_of(node)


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
