"""Copying a Drive's commit to another store. Only the refs change.

Pages keep their shape, so one whose chunks the destination has comes out as a page that it has too.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping

from msgspec.structs import replace

from sandgate_agent.checkpoints.transfer import commit_scan, fetching, page_reader, ref_index, sink
from sandgate_agent.drive.format import head, packs, pages, rows
from sandgate_agent.drive.transfer import uncached

# For a leaf page of the source, the ref of its copy. The copy and its chunks must be in the destination.
Copies = Mapping[bytes, bytes]


def copy_chunks(
    source: head.NamespaceLocation, root: bytes, into: sink.Sink, known: Copies, *, renew: Callable[[], None]
) -> None:
    """Copy the chunks that `into` lacks."""

    def lacking() -> Iterator[bytes]:
        asked = ref_index.RefIndex()
        for _, page in commit_scan.pages_of(page_reader.PageReader(source), root, skip=known):
            for ref in commit_scan.chunk_refs(page):
                if not into.chunks.has(ref) and not asked.has(ref):
                    asked[ref] = ref
                    yield ref

    with contextlib.closing(fetching.chunks(source, lacking(), renew=renew)) as contents:
        for content in contents:
            into.add_chunk(content)


def copy_commit(
    source: head.NamespaceLocation,
    original: head.Commit,
    into: sink.Sink,
    known: Copies,
    *,
    renew: Callable[[], None],
) -> tuple[head.Commit, Copies]:
    """The copy, and that of each of its leaf pages. Those that are `known` are not read."""
    copy_chunks(source, original.root, into, known, renew=renew)
    reader, copies = page_reader.PageReader(source), {}

    def copy(ref: bytes) -> bytes:
        if ref in known:
            copies[ref] = known[ref]
            return known[ref]
        page = reader.page(ref)
        if page.level:
            return into.add_page(pages.Page(page.level, page.keys, list(map(copy, page.values))))
        values = [_copy_row(key, value, into) for key, value in zip(page.keys, page.values, strict=True)]
        copies[ref] = into.add_page(pages.Page(0, page.keys, values))
        return copies[ref]

    return replace(original, root=copy(original.root), epoch=0, segment=0), copies


def _copy_row(key: bytes, value: bytes, into: sink.Sink) -> bytes:
    row = uncached.decode_row(key, value)
    if not isinstance(row, rows.Chunk):
        return value
    return rows.encode(rows.Chunk(into.chunks[row.ref[: packs.DIGEST_BYTES]], row.length))
