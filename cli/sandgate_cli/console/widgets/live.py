"""Parts of a page that follow the cluster. Only what has changed is drawn again, so the focus stays."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, Generic, TypeVar

from nicegui import background_tasks, ui

from sandgate_cli.console.widgets import parts

T = TypeVar("T")

_TICK_SECONDS = 0.2
_UNSET: Any = object()


def follow(value: Callable[[], T], on_change: Callable[[T], object]) -> None:
    """Calls it now, and whenever the value has changed."""
    last: T = _UNSET

    def look() -> None:
        nonlocal last
        if (now := value()) != last:
            on_change(last := now)

    look()
    ui.timer(_TICK_SECONDS, look, immediate=False)


def show(value: Callable[[], T], draw: Callable[[T], object], classes: str = "contents") -> None:
    place = parts.box("div", classes)

    def redraw(now: T) -> None:
        place.clear()
        with place:
            draw(now)

    follow(value, redraw)


def run(work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
    """Until the page is left."""
    task: asyncio.Task[None] = background_tasks.create(work)
    ui.context.client.on_delete(lambda: task.cancel())
    return task


class Table(Generic[T]):
    """`rows` gives them in order, by key. `draw` makes one row's cells.

    While what `buttons` gives stays the same, so does the last cell, and no click on it is lost.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[str],
        rows: Callable[[], Mapping[str, T]],
        draw: Callable[[T], object],
        *,
        buttons: Callable[[T], object] = lambda value: value,
    ) -> None:
        self._columns, self._draw, self._buttons = columns, draw, buttons
        self._shown: dict[str, tuple[T, ui.element]] = {}
        with parts.named(parts.box("table"), name) as self._table:
            with parts.box("thead"), parts.box("tr"):
                for each in columns:
                    parts.text("th", each, "buttons" if each == "Actions" else "").props("scope=col")
            self._body = parts.box("tbody")
        follow(lambda: list(rows().items()), self._update)

    def _update(self, rows: list[tuple[str, T]]) -> None:
        for key in self._shown.keys() - dict(rows).keys():
            self._shown.pop(key)[1].delete()
        for index, (key, value) in enumerate(rows):
            with self._body:
                before, row = self._shown.get(key) or (_UNSET, parts.box("tr"))
            if before != value:
                self._fill(
                    row, value, keep=before is not _UNSET and self._buttons(before) == self._buttons(value)
                )
            if self._body.default_slot.children[index] is not row:
                row.move(target_index=index)
            self._shown[key] = value, row
        self._table.set_visibility(bool(rows))

    def _fill(self, row: ui.element, value: T, *, keep: bool) -> None:
        old = list(row.default_slot.children)
        with row:
            self._draw(value)
        new = row.default_slot.children[len(old) :]
        if keep:
            old[-1], new[-1] = new[-1], old[-1]
        for cell in old:
            cell.delete()
        if keep:
            new[-1].move(target_index=-1)
        # A narrow window stacks the cells, and names each.
        for cell, column in zip(new, self._columns, strict=True):
            cell.props["data-column"] = column


class Pages:
    """A filter, and which part of a long list is shown."""

    SIZE = 50

    def __init__(self) -> None:
        self._start, self._total, self._wanted = 0, 0, ""

    def filter(self, hint: str) -> None:
        def narrow(typed: str) -> None:
            self._start, self._wanted = 0, typed.strip().lower()

        parts.field("Filter", hint=hint).on_value_change(lambda event: narrow(event.value or ""))

    def choose(self, items: Mapping[str, T], words: Callable[[T], str]) -> dict[str, T]:
        found = sorted(
            key for key, each in items.items() if not self._wanted or self._wanted in words(each).lower()
        )
        self._total = len(found)
        self._start = min(self._start, max(0, self._total - 1) // self.SIZE * self.SIZE)
        return {key: items[key] for key in found[self._start : self._start + self.SIZE]}

    def buttons(self) -> None:
        def turn(pages: int) -> None:
            self._start = max(0, self._start + pages * self.SIZE)

        def update(now: tuple[int, int, str]) -> None:
            start, total, wanted = now
            end = min(total, start + self.SIZE)
            count.text = f"{start + 1:,} to {end:,} of {total:,}" if total else "Nothing matches."
            row.set_visibility(total > self.SIZE or (not total and bool(wanted)))
            before.set_enabled(start > 0)
            after.set_enabled(end < total)

        with parts.box("div", "line pager") as row:
            count = ui.label()
            before = parts.button("Previous", lambda: turn(-1), "small")
            after = parts.button("Next", lambda: turn(1), "small")
        follow(lambda: (self._start, self._total, self._wanted), update)
