"""Making a new tree from an old one and a batch of edits, writing only the pages that the edits touch."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence

from sandgate_agent.drive.format import btree, pages

PAGE_BYTES = 16 << 10

Items = list[tuple[bytes, bytes]]
Save = Callable[[pages.Page], bytes]

_AFTER_ALL = b"\xff" * 8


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
        page = editor.read(items[0][1])
        level, items = page.level, _items(page)
    if not items:
        return save(pages.Page(0, [], []))
    while len(items := editor.write(level, items)) > 1:
        level += 1
    return items[0][1]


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

    def edit(self, page: pages.Page, low: bytes, high: bytes) -> Items:
        """The new items of a page that covers the keys in [low, high)."""
        if not page.level:
            return self._edit_leaf(page, low, high)
        result: Items = []
        run: Items = []  # the items of neighbouring changed children, to be cut into pages together
        bounds = [low, *page.keys[1:], high]
        for index, child in enumerate(page.values):
            start, stop = bounds[index], bounds[index + 1]
            edited, drops = bool(self._edited(start, stop)), self._dropped(start, stop)
            if not edited and any(self._drop_lows[i] <= start and stop <= self._drop_highs[i] for i in drops):
                continue
            if edited or drops:
                run += self.edit(self.read(child), start, stop)
            elif self._too_small(run):
                run += _items(self.read(child))
            else:
                result += self.write(page.level - 1, run)
                result.append((page.keys[index], child))
                run = []
        if result and self._too_small(run):
            run = _items(self.read(result.pop()[1])) + run
        return result + self.write(page.level - 1, run)

    def write(self, level: int, items: Items) -> Items:
        """Cut items into pages of even size. Returns the items that point to them."""
        if not items:
            return []
        sizes = [len(key) + len(value) for key, value in items]
        share = sum(sizes) / max(1, round(sum(sizes) / self._page_bytes))
        pointers: Items = []
        start = filled = 0
        for index, size in enumerate(sizes):
            filled += size
            # Two items a page at least, so that each level is smaller than the one below.
            if index == len(items) - 1 or (filled >= share and index > start):
                piece = items[start : index + 1]
                page = pages.Page(level, [key for key, _ in piece], [value for _, value in piece])
                ref = self._save(page)
                self._written[ref] = page
                pointers.append((page.keys[0], ref))
                start, filled = index + 1, 0
        return pointers

    def _edit_leaf(self, page: pages.Page, low: bytes, high: bytes) -> Items:
        merged = dict(zip(page.keys, page.values, strict=True))
        for drop in self._dropped(low, high):
            first = bisect_left(page.keys, self._drop_lows[drop])
            for key in page.keys[first : bisect_left(page.keys, self._drop_highs[drop])]:
                del merged[key]
        for index in self._edited(low, high):
            key = self._keys[index]
            value = self._edits[key]
            if value is None:
                merged.pop(key, None)
            else:
                merged[key] = value
        return sorted(merged.items())

    def _edited(self, low: bytes, high: bytes) -> range:
        return range(bisect_left(self._keys, low), bisect_left(self._keys, high))

    def _dropped(self, low: bytes, high: bytes) -> range:
        return range(bisect_right(self._drop_highs, low), bisect_left(self._drop_lows, high))

    def _too_small(self, run: Items) -> bool:
        return bool(run) and sum(len(key) + len(value) for key, value in run) < self._page_bytes // 3


def _items(page: pages.Page) -> Items:
    return list(zip(page.keys, page.values, strict=True))
