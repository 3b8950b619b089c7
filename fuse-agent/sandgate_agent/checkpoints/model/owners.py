"""Moving a tree's owners between a user namespace's ids and the node's.

Each pod gets another range on the node, so a checkpoint keeps the ids that the container sees.
"""

import struct
from collections.abc import Callable, Iterator

from sandgate_agent.checkpoints.model import attributes, nodes
from sandgate_agent.system import id_maps

Convert = Callable[[int], int]

_ACL_HEADER_BYTES, _ACL_ENTRY = 4, struct.Struct("<HHI")  # an entry is its kind, its rights and an id
_NAMED_USER, _NAMED_GROUP = 2, 8
# A file's capabilities of revision 2 hold for the node's root. Revision 3 adds whose root they hold for.
_REVISION_AT, _CAPABILITY_BYTES, _ROOT_ID = 3, 20, struct.Struct("<I")


def to_inside(top: nodes.Node, ids: id_maps.IdMaps) -> None:
    for node in _walk(top):
        _convert(node, ids.users.inside, ids.groups.inside)
        if (value := node.xattrs.get(attributes.CAPABILITY)) and (root := _root_of(value)) is not None:
            node.xattrs[attributes.CAPABILITY] = _with_root(value, ids.users.inside(root))


def to_outside(top: nodes.Node, ids: id_maps.IdMaps) -> None:
    """Raises OSError for an id that the namespace lacks."""
    for node in _walk(top):
        _convert(node, ids.users.outside, ids.groups.outside)
        if value := node.xattrs.get(attributes.CAPABILITY):
            node.xattrs[attributes.CAPABILITY] = _with_root(value, ids.users.outside(_root_of(value) or 0))


def change(top: nodes.Node, user: Convert, group: Convert) -> None:
    for node in _walk(top):
        _convert(node, user, group)


def _walk(top: nodes.Node) -> Iterator[nodes.Node]:
    """Each node once, however many names it has."""
    waiting, seen = [top], {top}
    while waiting:
        node = waiting.pop()
        if node.mode != nodes.WHITEOUT:
            yield node
        fresh = set(node.children.values()) - seen
        seen |= fresh
        waiting += fresh


def _convert(node: nodes.Node, user: Convert, group: Convert) -> None:
    node.uid, node.gid = user(node.uid), group(node.gid)
    named = {_NAMED_USER: user, _NAMED_GROUP: group}
    for name in attributes.ACLS & node.xattrs.keys():
        value = node.xattrs[name]
        node.xattrs[name] = value[:_ACL_HEADER_BYTES] + b"".join(
            _ACL_ENTRY.pack(kind, rights, named[kind](number) if kind in named else number)
            for kind, rights, number in _ACL_ENTRY.iter_unpack(value[_ACL_HEADER_BYTES:])
        )


def _root_of(capability: bytes) -> int | None:
    if len(capability) <= _CAPABILITY_BYTES:
        return None
    return int(_ROOT_ID.unpack_from(capability, _CAPABILITY_BYTES)[0])


def _with_root(capability: bytes, root: int) -> bytes:
    value = bytearray(capability[:_CAPABILITY_BYTES])
    value[_REVISION_AT] = 3 if root else 2
    return bytes(value) + (_ROOT_ID.pack(root) if root else b"")
