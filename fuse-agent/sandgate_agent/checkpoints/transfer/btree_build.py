"""Building a page tree in one pass, from all of its rows or from an earlier tree and what changed.

The keys decide where pages are cut, so an edit changes the pages around it, and the rest come out as before.
"""

import heapq
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Set

from sandgate_agent.drive.format import btree_edit, pages, rows

_MIN_BYTES, _MAX_BYTES = btree_edit.PAGE_BYTES // 4, btree_edit.PAGE_BYTES * 4
_AFTER_ALL = b"\xff" * 8

_Item = tuple[bytes, bytes]


def build(items: Iterable[_Item], save: btree_edit.Save) -> bytes:
    """The root's ref. `items` are in order, and there is at least one."""
    level = _Level(0, save)
    level.extend(items)
    return level.root()


def rebuild(
    leaves: list[_Item],
    changed: Set[int],
    items: Iterator[_Item],
    load: Callable[[bytes], pages.Page],
    save: btree_edit.Save,
) -> bytes:
    """What `build` would give for an earlier tree's rows, with `items` for all those of the `changed` inodes.

    `leaves` has the first key and the ref of that tree's leaf pages. Only those around a change are read.
    """
    level, numbers, ahead = _Level(0, save), sorted(changed), next(items, None)

    def items_before(end: bytes) -> Iterator[_Item]:
        nonlocal ahead
        while ahead is not None and ahead[0] < end:
            yield ahead
            ahead = next(items, None)

    for (first, ref), (end, _) in zip(leaves, [*leaves[1:], (_AFTER_ALL, b"")], strict=True):
        at = bisect_left(numbers, rows.ino_of(first))
        if level.at_cut and (at == len(numbers) or numbers[at] > rows.ino_of(end)):
            level.pointers.append((first, ref))
            continue
        page = load(ref)
        kept = [
            item for item in zip(page.keys, page.values, strict=True) if rows.ino_of(item[0]) not in changed
        ]
        level.extend(heapq.merge(kept, items_before(end)) if kept else items_before(end))
    return level.root()


class _Level:
    """Cuts the items of one level into pages."""

    def __init__(self, level: int, save: btree_edit.Save) -> None:
        self._level, self._save = level, save
        self._page, self._filled = pages.Page(level, [], []), 0
        self.pointers: list[_Item] = []

    @property
    def at_cut(self) -> bool:
        return not self._page.keys

    def extend(self, items: Iterable[_Item]) -> None:
        for key, value in items:
            self._page.keys.append(key)
            self._page.values.append(value)
            size = len(key) + len(value)
            filled = self._filled = self._filled + size
            if filled >= _MAX_BYTES or (filled >= _MIN_BYTES and _cut_score(self._level, key) < size):
                self._cut()

    def root(self) -> bytes:
        """Finish this level and those above it."""
        if not self.at_cut:
            self._cut()
        if len(self.pointers) <= 1:
            return self.pointers[0][1]
        above = _Level(self._level + 1, self._save)
        above.extend(self.pointers)
        return above.root()

    def _cut(self) -> None:
        self.pointers.append((self._page.keys[0], self._save(self._page)))
        self._page, self._filled = pages.Page(self._level, [], []), 0


def _cut_score(level: int, key: bytes) -> int:
    """A number that depends only on the key. A page ends after an item that is larger than its score."""
    # The multiplication scatters the checksums of neighbouring keys.
    return (zlib.crc32(key, level) * 0x9E3779B1 >> 16) % (btree_edit.PAGE_BYTES - _MIN_BYTES)
