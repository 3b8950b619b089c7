"""An overlay's changes as a Drive's rows. What has not changed since the base gives the same rows again."""

import array
import functools
import itertools
from collections.abc import Callable, Iterator, Set

from sandgate_agent.checkpoints.model import numbering, packed
from sandgate_agent.drive.format import rows

_Rows = Iterator[tuple[bytes, rows.Row]]

# What is sorted here is an inode number and a position in one integer, which is a third the size of a pair.
_SHIFT = 40
_POSITION = (1 << _SHIFT) - 1


def items(
    folders: list[numbering.Numbered], ref_of: Callable[[bytes], bytes], only: Set[int] | None = None
) -> Iterator[tuple[bytes, bytes]]:
    """The rows of all inodes, or of `only` those, in the order of their keys. `ref_of` takes a hash."""
    by_number = {each.ino: each for each in folders if only is None or each.ino in only}
    places = [ino << _SHIFT for ino in by_number]
    runs: list[tuple[int, packed.Run]] = []
    for each in folders:
        for run, numbers in zip(each.folder.runs, map(numbering.unpack, each.runs), strict=True):
            if only is None or not only.isdisjoint(numbers):
                places += (
                    ino << _SHIFT | position
                    for position, ino in enumerate(numbers, len(runs) * packed.MAX_RUN)
                    if only is None or ino in only
                )
                runs.append((each.ino, run))
    places.sort()
    names = functools.lru_cache(64)(lambda run: runs[run][1].names())
    records = functools.lru_cache(64)(lambda run: runs[run][1].records())
    for ino, group in itertools.groupby(places, lambda place: place >> _SHIFT):
        if ino in by_number:
            found = _folder_rows(by_number[ino])
        else:
            where = [divmod(place & _POSITION, packed.MAX_RUN) for place in group]
            links = sorted((runs[run][0], names(run)[index]) for run, index in where)
            found = _leaf_rows(ino, records(where[0][0])[where[0][1]], links, ref_of)
        for key, row in found:
            yield key, rows.encode(row)


def _leaf_rows(
    ino: int, record: packed.Record, links: list[tuple[int, bytes]], ref_of: Callable[[bytes], bytes]
) -> _Rows:
    yield from _own_rows(ino, record, links[0], nlink=len(links), size=record.size or len(record.target))
    for number, digest, length in record.chunks:
        yield rows.numbered_key(ino, rows.DATA, number), rows.Chunk(ref_of(digest), length)
    for parent, name in links[1:]:
        yield rows.link_key(ino, parent, name), rows.KeyOnly()


def _folder_rows(each: numbering.Numbered) -> _Rows:
    ino, folder = each.ino, each.folder
    names = [name for run in folder.runs for name in run.names()] + [below.name for below in folder.folders]
    numbers = numbering.unpack(b"".join([*each.runs, each.folders]))
    by_name = array.array("Q", sorted(range(len(names)), key=names.__getitem__))
    by_offset = array.array("Q", sorted(by_name, key=numbers.__getitem__))
    # Listing offsets follow the inode numbers, so that a new entry does not move the others.
    offsets, offset = array.array("Q", bytes(8 * len(names))), rows.FIRST_OFFSET - 1
    for index in by_offset:
        offset = offsets[index] = max(offset + 1, rows.FIRST_OFFSET + numbers[index])
    link, nlink = (each.parent, folder.name), 2 + len(folder.folders)
    yield from _own_rows(ino, folder.record(), link, nlink=nlink, size=len(names), next_offset=offset + 1)
    prefix = rows.key(ino, rows.ENTRY)
    for index in by_name:
        yield prefix + names[index], rows.Entry(numbers[index], offsets[index])
    for index in by_offset:
        yield rows.numbered_key(ino, rows.SLOT, offsets[index]), rows.Slot(numbers[index], names[index])


def _own_rows(
    ino: int,
    record: packed.Record,
    link: tuple[int, bytes],
    *,
    nlink: int,
    size: int,
    next_offset: int = rows.FIRST_OFFSET,
) -> _Rows:
    inode = rows.Inode(
        ino=ino,
        mode=record.mode,
        uid=record.uid,
        gid=record.gid,
        nlink=nlink,
        # The other two times move with every read and every restore, which would change every page.
        atime_ns=record.mtime_ns,
        mtime_ns=record.mtime_ns,
        ctime_ns=record.mtime_ns,
        parent=link[0],
        name=link[1],
        size=size,
        allocated=record.allocated,
        target=record.target,
        xattr_bytes=record.xattr_bytes,
        next_offset=next_offset,
    )
    yield rows.key(ino, rows.INODE), inode
    if record.xattrs:
        yield rows.key(ino, rows.XATTRS), rows.Xattrs(record.xattrs)
