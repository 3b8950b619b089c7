"""Turning a memtable into a commit: chunks first, then the pages that point to them."""

import itertools
import stat
from collections.abc import Iterator

from msgspec.structs import replace

from sandgate_agent.drive.format import btree_edit, head, packs, pages, rows
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree import extents
from sandgate_agent.drive.tree.view import View
from sandgate_agent.store import envelope

# Past this many, their neighbours in a pack are likely to be needed too.
_FEW_CHUNKS = 32
_CHUNKS_AT_ONCE = 8
# A commit within both is one pack, which saves a request.
_FEW_ROWS, _SMALL_PACK = 128, 1 << 20


def build_empty(location: head.DriveLocation, *, epoch: int, now: int) -> head.Commit:
    """Upload the tree of a new Drive: one empty directory."""
    root = rows.Inode(rows.ROOT, stat.S_IFDIR | 0o755, 0, 0, 2, now, now, now, 0, b"")
    edits = {rows.key(rows.ROOT, rows.INODE): rows.encode(root)}
    ref = _upload_pages(blobs.BlobSource(location, None), None, dict(edits), [])
    return head.Commit(
        root=ref, next_inode=rows.ROOT + 1, inodes=1, used_bytes=0, time_ns=now, epoch=epoch, segment=0
    )


def build(view: View, *, epoch: int, segment: int, now: int) -> head.Commit:
    """Upload all that a view's only memtable changes. Nothing points to the result until `head` does."""
    (table,) = view.memtables
    first_new_key = rows.key(view.commit.next_inode, 0)
    edits = {
        key: None if row is None else rows.encode(row)
        for key, row in table.rows.items()
        if row is not None or key < first_new_key
    }
    _fetch_changed_chunks(view)
    packer = _pack_chunks(view, edits)
    if len(edits) <= _FEW_ROWS and envelope.STAMP_BYTES < packer.position()[1] <= _SMALL_PACK:
        view.source.go_on_with_pages(packer)
    else:
        packer.finish()
        packer = view.source.packer(blobs.PAGE_SLICE)
    drops = [
        (rows.numbered_key(ino, rows.DATA, -(-size // rows.CHUNK)), rows.key(ino, rows.DATA + 1))
        for ino, size in sorted(table.cuts.items())
        if ino < view.commit.next_inode
    ]
    return head.Commit(
        root=_upload_pages(view.source, view.commit.root, edits, drops, packer),
        next_inode=view.next_inode,
        inodes=view.inodes,
        used_bytes=view.used,
        time_ns=now,
        epoch=epoch,
        segment=segment,
    )


def with_rows(
    source: blobs.BlobSource, base: head.Commit, edits: dict[bytes, bytes | None], like: head.Commit
) -> head.Commit:
    """Upload the tree of `base` with these rows changed. The result is `like`, with that root."""
    return replace(like, root=_upload_pages(source, base.root, edits, []))


def _fetch_changed_chunks(view: View) -> None:
    """An append needs the chunk that it adds to, which nobody may have read."""
    (table,) = view.memtables
    kept = (ino for ino in table.extents if ino < view.commit.next_inode and ino not in table.cuts)
    places = ((ino, index) for ino in kept for index in extents.chunk_indexes(table.extents[ino]))
    if len(few := list(itertools.islice(places, _FEW_CHUNKS + 1))) <= _FEW_CHUNKS:
        view.source.fetch_alone(chunk.ref for place in few if (chunk := view.stored_chunk(*place)))


def _pack_chunks(view: View, edits: dict[bytes, bytes | None]) -> packs.Packer:
    (table,) = view.memtables
    packer = view.source.packer(blobs.CHUNK_SLICE)
    for ino in sorted(table.extents.keys() | table.cuts.keys() | table.holes.keys()):
        indexes = set(extents.chunk_indexes(table.extents.get(ino, [])))
        last, kept = divmod(table.cuts.get(ino, 0), rows.CHUNK)
        if kept and (shortened := view.stored_chunk(ino, last)) and shortened.length > kept:
            indexes.add(last)
        for start, end in table.holes.get(ino, ()):
            indexes |= view.chunk_indexes(ino, start // rows.CHUNK, end // rows.CHUNK)
        for index, content in _read_chunks(view, ino, sorted(indexes)):
            key = rows.numbered_key(ino, rows.DATA, index)
            if not content:
                edits[key] = None
                continue
            old = view.stored_chunk(ino, index)
            ref = packer.add(content, previous=old.ref if old else None)
            edits[key] = rows.encode(rows.Chunk(ref, len(content)))
    return packer


def _read_chunks(view: View, ino: int, indexes: list[int]) -> Iterator[tuple[int, memoryview]]:
    """Neighbours are read at once, since each system call makes requests wait for the GIL."""
    at = 0
    while at < len(indexes):
        first = indexes[at]
        count, length = 1, view.chunk_length(ino, first)
        while (
            count < _CHUNKS_AT_ONCE
            and length == count * rows.CHUNK
            and indexes[at + count : at + count + 1] == [first + count]
        ):
            length += view.chunk_length(ino, first + count)
            count += 1
        data = memoryview(view.read(ino, first * rows.CHUNK, first * rows.CHUNK + length))
        yield from ((first + each, data[each * rows.CHUNK :][: rows.CHUNK]) for each in range(count))
        at += count


def _upload_pages(
    source: blobs.BlobSource,
    root: bytes | None,
    edits: dict[bytes, bytes | None],
    drops: list[tuple[bytes, bytes]],
    shared: packs.Packer | None = None,
) -> bytes:
    packer = shared or source.packer(blobs.PAGE_SLICE)

    def save(page: pages.Page) -> bytes:
        content = pages.encode(page)
        ref = packer.add(content)
        source.cache_page(ref, page, len(content))
        return ref

    ref = btree_edit.rewrite(source.page_to_replace, save, root, edits, drops)
    packer.finish()
    return ref
