"""The steps that put an overlay's changes into a container, leaving its mount points alone."""

import enum
import stat
from collections.abc import Iterator
from typing import NamedTuple

from sandgate_agent.checkpoints.model import mount_points, nodes


class Action(enum.Enum):
    """What one step of a restore does."""

    REMOVE = enum.auto()  # all that has the name, except for mount points and their ancestors
    ENTER = enum.auto()  # a directory, which is made if there is none
    LEAVE = enum.auto()  # and give it its attributes, now that nothing will move its times
    CREATE = enum.auto()
    LINK = enum.auto()  # a further name for what an earlier step created


class Step(NamedTuple):
    """An action on one name in the present directory."""

    action: Action
    name: bytes
    node: nodes.Node
    mounts: mount_points.MountTree  # what is mounted beneath the name


def steps(top: nodes.Node, mounts: mount_points.MountTree) -> Iterator[Step]:
    """Each is taken in the directory that the last `ENTER` or `LEAVE` led to, starting at the root."""
    created: set[nodes.Node] = set()
    stack = [(Step(Action.LEAVE, b"", top, mounts), iter(top.children.items()))]
    while stack:
        leave, children = stack[-1]
        for name, node in children:
            if mount_points.is_mount(leave.mounts, name):
                continue
            below = leave.mounts.get(name, {})
            if stat.S_ISDIR(node.mode):
                if node.opaque:
                    yield Step(Action.REMOVE, name, node, below)
                yield Step(Action.ENTER, name, node, below)
                stack.append((Step(Action.LEAVE, name, node, below), iter(node.children.items())))
                break
            if node.mode == nodes.WHITEOUT or below:
                yield Step(Action.REMOVE, name, node, below)
            else:
                yield Step(Action.LINK if node in created else Action.CREATE, name, node, below)
                created.add(node)
        else:
            stack.pop()
            yield leave
