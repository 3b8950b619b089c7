"""Making a new tree from an old one and a batch of edits, writing only the pages that the edits touch."""

import itertools
import operator
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence

from sandgate_agent.drive.format import btree, pages

PAGE_BYTES = 16 << 10

Save = Callable[[pages.Page], bytes]

_AFTER_ALL = b"\xff" * 8


class _Items:
    """Keys in order, with their values. Two lists can be copied in slices, where pairs would take a loop."""

    def __init__(self, source: "_Items | pages.Page | None" = None) -> None:
        self.keys: list[bytes] = list(source.keys) if source else []
        self.values: list[bytes] = list(source.values) if source else []

    def __len__(self) -> int:
        return len(self.keys)

    def add(self, key: bytes, value: bytes) -> None:
        self.keys.append(key)
        self.values.append(value)

    def extend(self, other: "_Items | pages.Page", start: int = 0, stop: int | None = None) -> "_Items":
        self.keys += other.keys[start:stop]
        self.values += other.values[start:stop]
        return self

    def sizes(self) -> Iterator[int]:
        return map(operator.add, map(len, self.keys), map(len, self.values))


def rewrite(
    load: btree.Load,
    save: Save,
    root: bytes | None,
    edits: Mapping[bytes, bytes | None],
    drops: Sequence[tuple[bytes, bytes]] = (),
    *,
    page_bytes: int = PAGE_BYTES,
) -> bytes:
    """The root of the tree without the `drops` ranges, and then with `edits` (None deletes).

    The ranges are [low, high), sorted and disjoint. A page wholly inside one is dropped without being read.
    """
    editor = _Editor(load, save, edits, drops, page_bytes)
    page = pages.Page(0, [], []) if root is None else load(root, True)
    level, items = page.level, editor.edit(page, b"", _AFTER_ALL)
    while level and len(items) == 1:
        page = editor.read(items.values[0])
        level, items = page.level, _Items(page)
    if not items:
        return save(pages.Page(0, [], []))
    while len(items := editor.write(level, items)) > 1:
        level += 1
    return items.values[0]


class _Editor:
    """Applies one batch of edits, page by page."""

    def __init__(
        self,
        load: btree.Load,
        save: Save,
        edits: Mapping[bytes, bytes | None],
        drops: Sequence[tuple[bytes, bytes]],
        page_bytes: int,
    ) -> None:
        self._load, self._save, self._edits, self._page_bytes = load, save, edits, page_bytes
        self._keys = sorted(edits)
        self._drop_lows = [low for low, _ in drops]
        self._drop_highs = [high for _, high in drops]
        self._written: dict[bytes, pages.Page] = {}  # these may not be in the store yet

    def read(self, ref: bytes) -> pages.Page:
        return self._written.get(ref) or self._load(ref, True)

    def edit(self, page: pages.Page, low: bytes, high: bytes) -> _Items:
        """The new items of a page that covers the keys in [low, high)."""
        if not page.level:
            return self._edit_leaf(page, low, high)
        result = _Items()
        run = _Items()  # the items of neighbouring changed children, to be cut into pages together
        bounds = [low, *page.keys[1:], high]
        for index, child in enumerate(page.values):
            start, stop = bounds[index], bounds[index + 1]
            edited, drops = bool(self._edited(start, stop)), self._dropped(start, stop)
            if not edited and any(self._drop_lows[i] <= start and stop <= self._drop_highs[i] for i in drops):
                continue
            if edited or drops:
                run.extend(self.edit(self.read(child), start, stop))
            elif self._too_small(run):
                run.extend(self.read(child))
            else:
                if run:
                    result.extend(self.write(page.level - 1, run))
                    run = _Items()
                result.add(page.keys[index], child)
        if result and self._too_small(run):
            result.keys.pop()
            run = _Items(self.read(result.values.pop())).extend(run)
        return result.extend(self.write(page.level - 1, run))

    def write(self, level: int, items: _Items) -> _Items:
        """Cut items into pages of even size. Returns the items that point to them."""
        ends = [0, *itertools.accumulate(items.sizes())]
        share = ends[-1] / max(1, round(ends[-1] / self._page_bytes))
        pointers, start = _Items(), 0
        while start < len(items):
            # Two items a page at least, so that each level is smaller than the one below.
            stop = bisect_left(ends, ends[start] + share, start + 2)
            page = pages.Page(level, items.keys[start:stop], items.values[start:stop])
            ref = self._save(page)
            self._written[ref] = page
            pointers.add(page.keys[0], ref)
            start = stop
        return pointers

    def _edit_leaf(self, page: pages.Page, low: bytes, high: bytes) -> _Items:
        old = _Items(page)
        for drop in self._dropped(low, high):
            gone = slice(*(bisect_left(old.keys, each[drop]) for each in (self._drop_lows, self._drop_highs)))
            del old.keys[gone], old.values[gone]
        merged, done = _Items(), 0
        for index in self._edited(low, high):
            key = self._keys[index]
            if (at := bisect_left(old.keys, key, done)) > done:
                merged.extend(old, done, at)
            done = at + (at < len(old.keys) and old.keys[at] == key)
            if (value := self._edits[key]) is not None:
                merged.add(key, value)
        return merged.extend(old, done)

    def _edited(self, low: bytes, high: bytes) -> range:
        return range(bisect_left(self._keys, low), bisect_left(self._keys, high))

    def _dropped(self, low: bytes, high: bytes) -> range:
        return range(bisect_right(self._drop_highs, low), bisect_left(self._drop_lows, high))

    def _too_small(self, run: _Items) -> bool:
        return bool(run) and sum(run.sizes()) < self._page_bytes // 3
