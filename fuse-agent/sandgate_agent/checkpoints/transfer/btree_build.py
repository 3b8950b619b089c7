"""Building a page tree from all of its rows, in one pass.

The keys decide where pages are cut, so an edit changes the pages around it, and the rest come out as before.
"""

import zlib
from collections.abc import Iterable, Iterator

from sandgate_agent.drive.format import btree_edit, pages

_MIN_BYTES, _MAX_BYTES = btree_edit.PAGE_BYTES // 4, btree_edit.PAGE_BYTES * 4


def build(items: Iterable[tuple[bytes, bytes]], save: btree_edit.Save) -> bytes:
    """The root's ref. `items` are in order, and there is at least one."""
    level = 0
    while len(pointers := [(page.keys[0], save(page)) for page in _cut(level, items)]) > 1:
        level, items = level + 1, pointers
    return pointers[0][1]


def _cut(level: int, items: Iterable[tuple[bytes, bytes]]) -> Iterator[pages.Page]:
    page, filled = pages.Page(level, [], []), 0
    for key, value in items:
        page.keys.append(key)
        page.values.append(value)
        size = len(key) + len(value)
        filled += size
        if filled >= _MAX_BYTES or (filled >= _MIN_BYTES and _cut_score(level, key) < size):
            yield page
            page, filled = pages.Page(level, [], []), 0
    if page.keys:
        yield page


def _cut_score(level: int, key: bytes) -> int:
    """A number that depends only on the key. A page ends after an item that is larger than its score."""
    # The multiplication scatters the checksums of neighbouring keys.
    return (zlib.crc32(key, level) * 0x9E3779B1 >> 16) % (btree_edit.PAGE_BYTES - _MIN_BYTES)
