"""Copying a Drive's commit to another store. Only the refs change.

Pages keep their shape, so one whose chunks the destination has comes out as a page that it has too.
"""

import contextlib
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.checkpoints.transfer import commit_scan, fetching, sink
from sandgate_agent.drive.format import head, packs, pages, rows
from sandgate_agent.drive.transfer import uncached


def copy_chunks(
    source: head.NamespaceLocation, root: bytes, into: sink.Sink, *, renew: Callable[[], None]
) -> uncached.StoreReader:
    """Copy the chunks that `into` lacks. Returns a reader that has seen the pages."""
    reader, lacking = uncached.StoreReader(source), {}
    for _, page in commit_scan.pages_of(reader, root):
        if page.level:
            continue
        for row in map(uncached.decode_row, page.keys, page.values):
            if isinstance(row, rows.Chunk) and row.ref[: packs.DIGEST_BYTES] not in into.chunks:
                uncached.pack_of(row.ref)  # raises if the ref is malformed
                lacking[row.ref[: packs.DIGEST_BYTES]] = row.ref
    with contextlib.closing(fetching.chunks(source, lacking.values(), renew=renew)) as contents:
        for content in contents:
            into.add_chunk(content)
    return reader


def copy_commit(
    source: head.NamespaceLocation, original: head.Commit, into: sink.Sink, *, renew: Callable[[], None]
) -> head.Commit:
    reader = copy_chunks(source, original.root, into, renew=renew)
    return replace(original, root=_copy_page(reader, original.root, into), epoch=0, segment=0)


def _copy_page(reader: uncached.StoreReader, ref: bytes, into: sink.Sink) -> bytes:
    page = reader.page(ref)
    if page.level:
        values = [_copy_page(reader, child, into) for child in page.values]
    else:
        values = [_copy_row(key, value, into) for key, value in zip(page.keys, page.values, strict=True)]
    return into.add_page(pages.Page(page.level, page.keys, values))


def _copy_row(key: bytes, value: bytes, into: sink.Sink) -> bytes:
    if key[6] != rows.DATA:
        return value
    chunk = rows.decode(value)
    assert isinstance(chunk, rows.Chunk)
    return rows.encode(rows.Chunk(into.chunks[chunk.ref[: packs.DIGEST_BYTES]], chunk.length))
