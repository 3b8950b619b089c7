"""What a part of a checkpoint is taken from, and restored to."""

import dataclasses

from sandgate_agent.system import id_maps


@dataclasses.dataclass(frozen=True)
class Overlay:
    """A container's root file system. The descriptors may be `O_PATH`, and stay the caller's."""

    upper: int
    merged: int  # with nothing mounted on it
    # The container's mount points, as its mount table has them. They and what is beneath them are neither
    # captured nor restored, and their ancestors are never removed, since that would detach the mounts.
    mount_points: frozenset[bytes]
    # The container's user namespace, if it has one. The overlay has the node's ids, and a checkpoint its own.
    ids: id_maps.IdMaps | None = None


@dataclasses.dataclass(frozen=True)
class PrivateDrive:
    """A Drive in another store. Its published commit is captured, and it has no writer during a restore."""

    store_url: str
    namespace: str
    name: str
