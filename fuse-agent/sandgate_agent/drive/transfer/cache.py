"""Two bounded caches: a directory that processes share, and one in memory. Neither is ever the only copy."""

import collections
import contextlib
import os
import threading
import time
from collections.abc import Mapping
from typing import Generic, TypeVar

from sandgate_agent.system import disk, disk_space

V = TypeVar("V")

_BLOCK = 4096
_LOCK_TIMEOUT = 1.0


class DiskCache:
    """Files by name, in a directory that processes share. The least recently read are evicted first.

    Nothing is flushed, and every failure is a miss: readers check what they get against its hash.
    """

    def __init__(self, path: str, limit: int) -> None:
        self._path, self.limit = os.path.join(path, "v1"), limit
        self._writing = threading.Lock()  # so that this process's threads queue, and do not poll the flock

    def read(self, name: str, offset: int, length: int) -> bytes | None:
        try:
            fd = os.open(f"{self._path}/{name}", os.O_RDONLY)
        except OSError:
            return None
        try:
            data = os.pread(fd, length, offset)
            os.utime(fd, ns=(0, time.time_ns()))
        except OSError:
            return None
        finally:
            os.close(fd)
        return data

    def write(self, name: str, data: bytes | memoryview) -> None:
        self.write_all({name: data})

    def write_all(self, files: Mapping[str, bytes | memoryview]) -> None:
        """As `write` for each, with a third of the system calls while there is room for all."""
        if not self.limit:
            return
        with self._writing, contextlib.suppress(OSError):
            os.makedirs(self._path, 0o700, exist_ok=True)
            with self._usage_file() as fd:
                has_room = len(files) > 1 and self._reserve(
                    fd, sum(_cost(len(each)) for each in files.values()), evict=False
                )
                for name, data in files.items():
                    if has_room or self._reserve(fd, _cost(len(data)), evict=True):
                        disk.write_file(f"{self._path}/.draft", data, durable=False)
                        os.rename(f"{self._path}/.draft", f"{self._path}/{name}")

    def shrink_to_minimum(self) -> None:
        """Shrink to the least that keeps reads efficient, because a writer needs the disk."""
        with self._writing, contextlib.suppress(OSError), self._usage_file() as fd:
            used, found = int.from_bytes(os.pread(fd, 8, 0)), disk_space.measure(self._path)
            goal = max(0, min(found.emergency_bytes, disk_space.cache_limit(found, taken=used)))
            if used > goal:
                disk.write_at(fd, self._shrink(goal).to_bytes(8), 0)

    def _reserve(self, fd: int, cost: int, *, evict: bool) -> bool:
        """The count rises before the files appear, so a crash can only leave it too high."""
        if cost > self.limit:
            return False
        counter = os.pread(fd, 8, 0)
        used = int.from_bytes(counter) if len(counter) == 8 else self.limit
        limit = min(self.limit, disk_space.cache_limit(disk_space.measure(self._path), taken=used))
        if len(counter) < 8 or used + cost > limit:
            if not evict:
                return False
            used = self._shrink(limit * 7 // 8 - cost)
        disk.write_at(fd, (used + (cost if cost <= limit else 0)).to_bytes(8), 0)
        return cost <= limit

    def _usage_file(self) -> contextlib.AbstractContextManager[int]:
        return disk.locked(f"{self._path}/.usage", os.O_RDWR | os.O_CREAT, timeout=_LOCK_TIMEOUT)

    def _shrink(self, goal: int) -> int:
        files = []
        with os.scandir(self._path) as entries:
            for entry in entries:
                if not entry.name.startswith("."):
                    info = entry.stat()
                    files.append((info.st_mtime_ns, _cost(info.st_size), entry.path))
        used = sum(cost for _, cost, _ in files)
        for _, cost, path in sorted(files):
            if used <= goal:
                break
            disk.remove(path)
            used -= cost
        return used


def disk_usage(path: str) -> int:
    """The bytes that the `DiskCache` at this path takes, by its own count."""
    with contextlib.suppress(OSError), open(os.path.join(path, "v1", ".usage"), "rb") as counter:
        return int.from_bytes(counter.read(8))
    return 0


def _cost(size: int) -> int:
    return -(-size // _BLOCK) * _BLOCK


class MemoryCache(Generic[V]):
    """Values by key, up to a total weight, evicting the least recently used. Safe in any thread."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self.weight = 0
        self._items: collections.OrderedDict[bytes, tuple[V, int]] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: bytes) -> V | None:
        # Each of the two steps is atomic, and an eviction between them is only a miss.
        try:
            self._items.move_to_end(key)
            return self._items[key][0]
        except KeyError:
            return None

    def evict_first(self, key: bytes) -> None:
        with self._lock, contextlib.suppress(KeyError):
            self._items.move_to_end(key, last=False)

    def clear(self) -> None:
        with self._lock:
            self._items.clear()
            self.weight = 0

    def put(self, key: bytes, value: V, weight: int) -> None:
        with self._lock:
            if key not in self._items:
                self._items[key] = value, weight
                self.weight += weight
            while self.weight > self._limit and len(self._items) > 1:
                self.weight -= self._items.popitem(last=False)[1][1]
