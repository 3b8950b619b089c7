"""Reading a part of the base, to learn what a new checkpoint can build on."""

from typing import NamedTuple

from sandgate_agent.checkpoints.model import numbering
from sandgate_agent.checkpoints.transfer import commit_scan, sink
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.history import checkpoint_slots


class BasePart(NamedTuple):
    """What the base has of one part."""

    sound_root: bytes | None  # its root page, if every page and pack is in the store
    names: numbering.BaseNames  # of an overlay
    leaves: list[tuple[bytes, bytes]]  # the first key and the ref of each leaf page


def nothing() -> BasePart:
    return BasePart(None, numbering.BaseNames(), [])


def scan(location: head.NamespaceLocation, part: checkpoint_slots.Part, into: sink.Sink) -> BasePart:
    """Tells `into` which blobs need no upload. Raises `Damaged` if a page cannot be read."""
    found, overlay = commit_scan.CommitScan(location, part.commit.root), part.kind == "overlay"
    names = numbering.BaseNames(part.commit.next_inode) if overlay else numbering.BaseNames()
    leaves = []
    for ref, page in found.leaves():
        if overlay and page.keys:
            leaves.append((page.keys[0], ref))
            for key, ino in commit_scan.entries(page):
                names.add(rows.ino_of(key), key[rows.PREFIX_BYTES :], ino)
    usable, missing = found.chunks()
    into.reuse(chunk_refs=usable, page_refs=found.pages)
    return BasePart(None if missing else part.commit.root, names, leaves)
