"""A diff between two commits, with the contents of its text files. Everything here blocks."""

import stat
from collections.abc import Iterator

from msgspec.structs import replace

from sandgate import changes
from sandgate_agent.changes import comparing, jobs, listing
from sandgate_agent.changes.bounds import Bounds
from sandgate_agent.changes.folders import Folder
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree.stored import StoredTree


class Review:
    """With `related`, `new` came from `old`, so a file that was moved and edited is known by its number."""

    def __init__(
        self,
        source: blobs.BlobSource,
        old: head.Commit,
        new: head.Commit,
        limits: jobs.Limits,
        *,
        related: bool,
    ) -> None:
        self._old, self._new = (Folder(StoredTree(source, each), limits.folder) for each in (old, new))
        self._bounds, self._related = Bounds(limits), related
        self.found = listing.real(
            comparing.differences(self._old, self._new, self._bounds), self._old, self._new
        )

    def identifier(self) -> str:
        return listing.identifier(self.found, self._old, self._new)

    def listed(self, *, contents: bool, after: bytes | None = None) -> Iterator[changes.Change]:
        """In the order of their paths. Each file is read only when its turn comes."""
        for each in listing.describe(self.found, self._old, self._new, self._bounds, related=self._related):
            if after is None or changes.in_order(each.change.latest.raw) > changes.in_order(after):
                yield self._with_contents(each) if contents and each.change.content_changed else each.change

    def _with_contents(self, listed: listing.Listed) -> changes.Change:
        change, ends = listed.change, ((self._old, listed.old), (self._new, listed.new))
        if any(_is_file(inode) and inode and inode.size > changes.MAX_TEXT_BYTES for _, inode in ends):
            return replace(change, omitted="large")
        old, new = (
            folder.tree.read(inode, 0, inode.size) if inode and _is_file(inode) else None
            for folder, inode in ends
        )
        if any(each and 0 in each for each in (old, new)):
            return replace(change, omitted="binary")
        return replace(
            change,
            old=change.old if change.old is None or old is None else replace(change.old, content=old),
            new=change.new if change.new is None or new is None else replace(change.new, content=new),
        )


def _is_file(inode: rows.Inode | None) -> bool:
    return inode is not None and stat.S_ISREG(inode.mode)
