"""Copying a Drive's commit to another store. Only the refs change.

Pages keep their shape, so one whose chunks the destination has comes out as a page that it has too.
"""

import contextlib
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.drive import head, packs, pages, rows
from sandgate_agent.drive.checkpoints import fetching, sink, survey
from sandgate_agent.drive.history import reading


def chunks(source: head.Area, root: bytes, into: sink.Sink, *, renew: Callable[[], None]) -> reading.Reader:
    """Copy the chunks that `into` lacks. Returns a reader that has seen the pages."""
    reader, lacking = reading.Reader(source), {}
    for _, page in survey.pages_of(reader, root):
        if page.level:
            continue
        for row in map(reading.row, page.keys, page.values):
            if isinstance(row, rows.Chunk) and row.ref[: packs.DIGEST_BYTES] not in into.chunks:
                reading.pack_of(row.ref)  # or it is no ref
                lacking[row.ref[: packs.DIGEST_BYTES]] = row.ref
    with contextlib.closing(fetching.chunks(source, lacking.values(), renew=renew)) as contents:
        for content in contents:
            into.add_chunk(content)
    return reader


def commit(
    source: head.Area, original: head.Commit, into: sink.Sink, *, renew: Callable[[], None]
) -> head.Commit:
    reader = chunks(source, original.root, into, renew=renew)
    return replace(original, root=_page(reader, original.root, into), epoch=0, segment=0)


def _page(reader: reading.Reader, ref: bytes, into: sink.Sink) -> bytes:
    page = reader.page(ref)
    if page.level:
        values = [_page(reader, child, into) for child in page.values]
    else:
        values = [_row(key, value, into) for key, value in zip(page.keys, page.values, strict=True)]
    return into.add_page(pages.Page(page.level, page.keys, values))


def _row(key: bytes, value: bytes, into: sink.Sink) -> bytes:
    if key[6] != rows.DATA:
        return value
    chunk = rows.decode(value)
    assert isinstance(chunk, rows.Chunk)
    return rows.encode(rows.Chunk(into.chunks[chunk.ref[: packs.DIGEST_BYTES]], chunk.length))
