"""A user namespace's maps, which give each user and group inside it another id on the node."""

import contextlib
import dataclasses
import os
import pathlib

# What a FUSE request has for its caller, on a connection that allows mapped mounts.
UNKNOWN = 0xFFFF_FFFF
# What a namespace shows for an owner that it has no id for.
NOBODY = 65534


@dataclasses.dataclass(frozen=True)
class IdMap:
    """It is saved in the pod state, as `IdMaps` is, so the names of their fields are a format."""

    # The first id inside, the first outside, and how many.
    ranges: tuple[tuple[int, int, int], ...]

    @classmethod
    def parse(cls, text: bytes) -> "IdMap":
        rows = (map(int, line.split()) for line in text.splitlines())
        return cls(tuple((inside, outside, count) for inside, outside, count in rows))

    def inside(self, number: int) -> int:
        found = (number - outer + inner for inner, outer, count in self.ranges if 0 <= number - outer < count)
        return next(found, NOBODY)

    def outside(self, number: int) -> int:
        for inner, outer, count in self.ranges:
            if 0 <= number - inner < count:
                return number - inner + outer
        raise OSError(f"the pod's user namespace has no id {number}")


@dataclasses.dataclass(frozen=True)
class IdMaps:
    """The maps of one user namespace."""

    users: IdMap
    groups: IdMap


def of_process(pid: int) -> IdMaps | None:
    """None if it is in our own user namespace."""
    proc = pathlib.Path(f"/proc/{pid}")
    if os.path.samefile(proc / "ns/user", "/proc/self/ns/user"):
        return None
    return IdMaps(*(IdMap.parse((proc / name).read_bytes()) for name in ("uid_map", "gid_map")))


def user_of(thread: int) -> int:
    """The user that a thread opens files as, by the id that it has for it. `UNKNOWN` if it has gone."""
    with contextlib.suppress(OSError, IndexError):
        status = pathlib.Path(f"/proc/{thread}/status").read_bytes()
        user, maps = int(status.partition(b"\nUid:")[2].split()[3]), of_process(thread)
        return maps.users.inside(user) if maps else user
    return UNKNOWN
