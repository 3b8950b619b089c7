"""Taking only the home directory out of an overlay's changes, for a container of another image."""

import stat
from collections.abc import Callable
from typing import NamedTuple

from sandgate_agent.checkpoints.model import nodes, owners


class Move(NamedTuple):
    """From one user's home to another's. Each is a path's names, a uid and a gid."""

    old: tuple[tuple[bytes, ...], int, int]
    new: tuple[tuple[bytes, ...], int, int]


def only_home(top: nodes.Node, move: Move, above: Callable[[tuple[bytes, ...]], nodes.Node]) -> nodes.Node:
    """`above` gives a directory on the way to the new home, as the new image has it."""
    (old_path, old_uid, old_gid), (new_path, uid, gid) = move
    home: nodes.Node | None = top
    for name in old_path:
        home = home.children.get(name) if home else None
    # With `/` for a home, that would be the whole of the old image's changes.
    if not (old_path and new_path and home and stat.S_ISDIR(home.mode)):
        return above(())
    owners.change(
        home, lambda each: uid if each == old_uid else each, lambda each: gid if each == old_gid else each
    )
    for depth in reversed(range(len(new_path))):
        parent = above(new_path[:depth])
        parent.children[new_path[depth]], home = home, parent
    return home
