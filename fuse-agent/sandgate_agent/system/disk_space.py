"""How a node's disk is shared. All but `measure` are pure, and docs/reference/drives.md has the reasons."""

import os
from typing import NamedTuple

# By default the kubelet evicts pods below 10% free, and below 15% on a disk that also has the images.
RESERVE = 0.15
# Beyond the reserve, a writer leaves free a quarter of what it takes, up to this much of the disk.
# So the largest writer stops first, and leaves room for smaller ones.
MARGIN = 0.05
TAKEN_PER_FREE = 4
BLOCK = 4096


class DiskSpace(NamedTuple):
    """The size of a disk, and the free bytes on it."""

    total: int
    free: int

    @property
    def emergency_bytes(self) -> int:
        """What any writer may take even from the reserve.

        As much is kept free for deleting and publishing.
        """
        return min(64 << 20, self.total // 64)


def measure(path: str) -> DiskSpace:
    stats = os.statvfs(path)
    if not stats.f_blocks:  # a file system that does not report its size
        return DiskSpace(1 << 60, 1 << 60)
    return DiskSpace(stats.f_blocks * stats.f_frsize, stats.f_bavail * stats.f_frsize)


def headroom(disk: DiskSpace, *, taken: int, reserve: float) -> int:
    """How many more bytes a writer may take. Negative if it has taken too much."""
    spare = disk.free - int(disk.total * reserve)
    allowed = max(
        spare - int(disk.total * MARGIN),
        (spare * TAKEN_PER_FREE - taken) // (TAKEN_PER_FREE + 1),
        disk.emergency_bytes - taken,
    )
    return min(allowed, disk.free - disk.emergency_bytes)


def cache_limit(disk: DiskSpace, *, taken: int) -> int:
    """How large the cache may be. It stays small enough never to be the reason that a writer is refused."""
    available = disk.free + taken
    return max(
        available - int(disk.total * (RESERVE + MARGIN)),
        min(disk.emergency_bytes, available - disk.emergency_bytes),
    )


def is_same_disk(one: str, other: str) -> bool:
    try:
        return os.stat(one).st_dev == os.stat(other).st_dev
    except OSError:
        return False
