"""What a Drive tells its caller, besides inodes."""

import msgspec

from sandgate_agent.drive.format import head, rows


class DirEntry(msgspec.Struct, frozen=True, gc=False):
    name: bytes
    offset: int  # give this to `listdir` to go on after this entry
    inode: rows.Inode


class Space(msgspec.Struct, frozen=True, kw_only=True):
    """The figures for `statfs`. Without a quota the totals are nominal."""

    total_bytes: int
    free_bytes: int
    total_inodes: int
    free_inodes: int


class Status(msgspec.Struct, frozen=True, kw_only=True):
    """How much a Drive holds, how far publishing lags, and what is wrong."""

    used_bytes: int
    unpublished_bytes: int
    fault: str | None  # damage, a store that does not answer, or the loss of the Drive
    unpublished_since: float | None = None  # of the oldest such change, on the monotonic clock
    journal_bytes: int = 0  # on the node's disk
    published_ns: int = 0  # the time of a writer's last commit


class Position(msgspec.Struct, frozen=True, kw_only=True):
    """What a reader shows, so that another process can go on from there."""

    born: int
    commit: head.Commit
    pinned: list[tuple[head.Commit, list[int]]]  # held inodes that were deleted, by their last commit


class Changes(msgspec.Struct, frozen=True, kw_only=True):
    """What differs between the commit that a reader showed and the one that it shows now."""

    inodes: frozenset[int] = frozenset()  # attributes, content, links or listing changed; or deleted
    names: frozenset[tuple[int, bytes]] = frozenset()  # (parent, name) added, removed or replaced
    everything: bool = False  # too much to list: the sets are empty, and nothing cached can be trusted
