"""What a diff, a mark, an undo and a merge give back."""

import dataclasses
import datetime
import functools
from collections.abc import Sequence

from sandgate import changes, patches
from sandgate.client._text import to_str


@dataclasses.dataclass(frozen=True)
class FileChange:
    """One changed path. A directory is listed only if it is empty, or its mode or owner has changed."""

    path: str
    kind: changes.Kind
    type: changes.FileType
    # Where a renamed file was.
    old_path: str | None = None


@dataclasses.dataclass(frozen=True)
class FileDiff(FileChange):
    """A change with its content."""

    _source: changes.Change = dataclasses.field(kw_only=True, repr=False, compare=False)
    _root: str = dataclasses.field(kw_only=True, repr=False, compare=False)

    @functools.cached_property
    def patch(self) -> bytes:
        return patches.of_change(self._source, self._root)

    @property
    def lines(self) -> tuple[int, int]:
        """How many are added, and how many removed."""
        return patches.counts(self.patch)

    @property
    def remarks(self) -> list[str]:
        """What no line of a patch can say, such as that the file is binary."""
        return list(patches.remarks(self._source))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diff:
    changes: list[FileDiff]
    # The folder that the patch applies in: the mount, if all changes are in one.
    root: str
    # Of a Drive's diff: what `merge` can `expect`.
    id: str | None = None
    # Of a Sandbox's diff: when its mark was taken.
    since: datetime.datetime | None = None

    @property
    def patch(self) -> bytes:
        """As `git apply` takes it."""
        return b"".join(each.patch for each in self.changes)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mark:
    id: str
    name: str | None
    time: datetime.datetime
    user: str | None
    mounts: tuple[str, ...]
    # An undo took it, before going back to the mark with this id.
    undoes: str | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Undone:
    # The id of the mark that it went back to, and of the one that undoes it.
    mark: str
    before: str | None
    changes: list[FileChange]
    # What has changed since the mark, but the Sandbox may not write now.
    left: list[str]
    # How many more of those its rules do not even show.
    denied: int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Merged:
    # Empty, whatever `count` says, if the first answer was lost and the client had to ask again.
    changes: list[FileChange]
    count: int
    # The DriveSnapshot from just before. There is none if nothing changed.
    snapshot: str | None


def file_change(found: changes.Change) -> FileChange:
    old_path = to_str(found.old.raw) if found.old and found.kind == "renamed" else None
    return FileChange(to_str(found.latest.raw), found.kind, found.latest.type, old_path)


def diff(found: Sequence[changes.Change], end: changes.End) -> Diff:
    root = patches.root_of(found)
    files = [FileDiff(**vars(file_change(each)), _source=each, _root=root) for each in found]
    return Diff(
        changes=files, root=root or "/", id=end.id, since=None if end.since is None else _moment(end.since)
    )


def mark(found: changes.Mark) -> Mark:
    return Mark(
        id=found.id,
        name=found.name,
        time=_moment(found.time),
        user=found.user,
        mounts=found.mounts,
        undoes=found.undoes,
    )


def _moment(seconds: float) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)
