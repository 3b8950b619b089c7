"""A container's mount points, as a tree of names."""

from collections.abc import Iterable

# A name with an empty tree is a mount point. Any other is an ancestor of one.
MountTree = dict[bytes, "MountTree"]


def tree(paths: Iterable[bytes]) -> MountTree:
    top: MountTree = {}
    split = ([name for name in path.split(b"/") if name] for path in paths)
    # Longest first, so that a mount point replaces those beneath it.
    for *ancestors, last in sorted(filter(None, split), key=len, reverse=True):
        level = top
        for name in ancestors:
            level = level.setdefault(name, {})
        level[last] = {}
    return top


def is_mount(mounts: MountTree, name: bytes) -> bool:
    return name in mounts and not mounts[name]
