"""Rows as an overlay's changes. They will be written to a host as root, so none is taken on trust."""

import stat
from collections.abc import Iterable

from sandgate_agent.checkpoints.model import attributes, nodes
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows

_MAX_ID = 2**32 - 2


def decode(found: Iterable[tuple[bytes, rows.Row]]) -> nodes.Node:
    """Raises `Damaged` unless they make a tree of plain names."""
    by_number: dict[int, nodes.Node] = {}
    entries: list[tuple[nodes.Node, bytes, int]] = []
    for key, row in found:
        ino = rows.ino_of(key)
        if isinstance(row, rows.Inode):
            by_number[ino] = _node(ino, row)
            continue
        _require(ino in by_number, ino, "has rows, but does not exist")
        node = by_number[ino]
        if isinstance(row, rows.Xattrs):
            _require(not any(b"\0" in name for name in row.values), ino, "has a misnamed attribute")
            node.xattrs = dict(row.values)
            node.opaque = node.xattrs.pop(attributes.OPAQUE, None) is not None
        elif isinstance(row, rows.Chunk):
            number = rows.number_of(key)
            inside = 0 < row.length <= min(rows.CHUNK, node.size - number * rows.CHUNK)
            _require(inside, ino, "has a chunk that lies outside it")
            node.chunks.append(nodes.Chunk(number, row.ref, row.length))
        elif isinstance(row, rows.Entry):
            entries.append((node, key[rows.PREFIX_BYTES :], row.ino))
    top = by_number.get(rows.ROOT)
    _require(top is not None and stat.S_ISDIR(top.mode), rows.ROOT, "is not a directory")
    _connect(by_number, entries)
    return by_number[rows.ROOT]


def _connect(by_number: dict[int, nodes.Node], entries: list[tuple[nodes.Node, bytes, int]]) -> None:
    placed = {rows.ROOT}  # with one name for each directory, no loop can be reached from the root
    for folder, name, ino in entries:
        plain = name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name
        _require(plain and stat.S_ISDIR(folder.mode), folder.ino, "has an entry that it cannot have")
        _require(ino in by_number, ino, "has a name, but does not exist")
        node = folder.children[name] = by_number[ino]
        if stat.S_ISDIR(node.mode):
            _require(ino not in placed, ino, "is a directory with two names")
            placed.add(ino)


def _node(ino: int, row: rows.Inode) -> nodes.Node:
    known = 0 <= row.mode <= 0xFFFF and (row.mode == nodes.WHITEOUT or stat.S_IFMT(row.mode) in nodes.TYPES)
    _require(known, ino, "is of a type that checkpoints do not keep")
    in_range = 0 <= row.uid <= _MAX_ID and 0 <= row.gid <= _MAX_ID and 0 <= row.size <= rows.MAX_SIZE
    _require(in_range and b"\0" not in row.target, ino, "has an impossible owner, size or target")
    size = row.size if stat.S_ISREG(row.mode) else 0
    return nodes.Node(row.mode, row.uid, row.gid, row.mtime_ns, size, row.target, ino=ino)


def _require(condition: bool, ino: int, problem: str) -> None:
    if not condition:
        raise errors.Damaged(f"the checkpoint is damaged: inode {ino} {problem}")
