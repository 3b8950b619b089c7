"""Reading a commit's sorted map of keys to values, which is a B+ tree of immutable pages."""

import functools
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import pages

# The second argument says whether to wait for the store, or to raise WouldBlock.
Load = Callable[[bytes, bool], pages.Page]


class Tree:
    """Reads the tree under one root page. Without `wait`, a page not on the node is `WouldBlock`."""

    def __init__(self, load: Load, root: bytes, *, wait: bool) -> None:
        self.root = root
        self._load, self._wait = load, wait

    def get(self, key: bytes) -> bytes | None:
        page = self._load(self.root, self._wait)
        while True:
            index = bisect_right(page.keys, key) - 1
            if index < 0:
                return None
            if not page.level:
                return page.values[index] if page.keys[index] == key else None
            page = self._load(page.values[index], self._wait)

    def scan(self, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes]]:
        """The items with low <= key < high, in order. Pages are loaded only as they are reached."""
        return self._scan(self.root, low, high)

    def scan_all(self, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes]]:
        """As `scan`, for a caller that will take everything: one wait fetches the whole range."""
        try:
            yield from self.scan(low, high)
        except errors.WouldBlock as blocked:
            raise errors.WouldBlock(str(blocked), functools.partial(self._fetch, low, high)) from None

    def _fetch(self, low: bytes, high: bytes) -> None:
        for _ in Tree(self._load, self.root, wait=True).scan(low, high):
            pass

    def _scan(self, ref: bytes, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes]]:
        page = self._load(ref, self._wait)
        stop = bisect_left(page.keys, high)
        if page.level:
            for index in range(max(0, bisect_right(page.keys, low) - 1), stop):
                yield from self._scan(page.values[index], low, high)
        else:
            for index in range(bisect_left(page.keys, low), stop):
                yield page.keys[index], page.values[index]


def differences(load: Load, old: bytes, new: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each key whose value differs, and whether `new` has it. Pages that the two share are not read."""
    # Each stack has what is still to compare, first key on top: (key, level, value), with rows at level -1.
    left, right = _children(load, old), _children(load, new)
    while left or right:
        if left and right and left[-1] == right[-1]:
            del left[-1], right[-1]
            continue
        # Take the earlier top, or at the same key the taller one: opening it may reveal a shared page.
        from_left = not right or (bool(left) and (left[-1][0], -left[-1][1]) < (right[-1][0], -right[-1][1]))
        stack = left if from_left else right
        key, level, value = stack.pop()
        if level >= 0:
            stack += _children(load, value)
            continue
        if not from_left and left and left[-1][0] == key:
            left.pop()
        yield key, not from_left


def _children(load: Load, ref: bytes) -> list[tuple[bytes, int, bytes]]:
    page = load(ref, True)
    return [(key, page.level - 1, value) for key, value in zip(page.keys, page.values, strict=True)][::-1]
