"""A directory, a page at a time."""

import asyncio
import posixpath
from collections.abc import Awaitable, Callable

from nicegui import ui

from sandgate import FileInfo
from sandgate_cli.console.files import downloads
from sandgate_cli.console.files.trees import PAGE, Page, Tree
from sandgate_cli.console.widgets import actions, live, parts
from sandgate_cli.output import text


class Browser:
    def __init__(
        self,
        tree: Callable[[], Tree],
        path: str,
        *,
        on_file: Callable[[str], Awaitable[object]] | None = None,
        tools: Callable[[], object] = lambda: None,
    ) -> None:
        """`on_file` is for a click on a file's name. `tools` adds to the row of the path."""
        self._tree, self.path, self._on_file = tree, path, on_file
        self._page: Page | None = None
        # One for each page up to the one that is shown.
        self._cursors: list[str | None] = [None]
        self._action, self._turns = actions.Action(), asyncio.Lock()
        with parts.box("form", "line").on("submit.prevent", self._go_to_typed, args=[]):
            self._typed = parts.field("Path", path).classes("wide")
            parts.button("Go").props("type=submit")
            parts.button("Up", lambda: self.open(posixpath.dirname(self.path)))
            tools()
        self._action.show()
        live.Table("Files", ("Name", "Size", "Changed", "Actions"), self._rows, self._draw)
        live.show(lambda: self._page is not None and not self._page.entries, _say_if_empty)
        with parts.box("div", "line pager") as self._pager:
            self._count = ui.label()
            self._before = parts.button("Previous", lambda: self._turn(self._cursors[:-1]), "small")
            self._after = parts.button("Next", self._forward, "small")
        self._pager.set_visibility(False)
        ui.timer(0, lambda: self.open(path), once=True)

    async def open(self, path: str) -> None:
        await self._read(lambda: self._open(path))

    async def reload(self) -> None:
        await self._read(lambda: self._load(self.path, [None]))

    async def restart(self) -> None:
        """For another tree, whose names these are not."""
        self._page = None
        await self.open("/")

    async def _read(self, work: actions.Work) -> None:
        async with self._turns:
            await self._action.run("Reading", work)

    async def _go_to_typed(self) -> None:
        typed = self._typed.value or "/"
        # The box shows an escape for what it cannot hold.
        await self.open(self.path if typed == text.plain(self.path) else posixpath.join(self.path, typed))

    async def _open(self, path: str) -> None:
        path = posixpath.normpath(path)
        if (await self._tree().stat(path)).is_directory:
            await self._load(path, [None])
        else:
            await (self._on_file or self._download)(path)

    async def _load(self, path: str, cursors: list[str | None]) -> None:
        self._page = page = await self._tree().page(path, cursors[-1])
        self.path, self._cursors, self._typed.value = path, cursors, text.plain(path)
        start = (len(cursors) - 1) * PAGE
        total = "" if page.total is None else f" of {page.total:,}"
        self._count.text = f"{start + 1:,} to {start + len(page.entries):,}{total}"
        self._before.set_enabled(len(cursors) > 1)
        self._after.set_enabled(page.following is not None)
        self._pager.set_visibility(len(cursors) > 1 or page.following is not None)

    async def _forward(self) -> None:
        if self._page and self._page.following:
            await self._turn([*self._cursors, self._page.following])

    async def _turn(self, cursors: list[str | None]) -> None:
        await self._read(lambda: self._load(self.path, cursors or [None]))

    async def _download(self, path: str) -> None:
        ui.download.from_url(await downloads.offer(self._tree(), path))

    def _rows(self) -> dict[str, FileInfo]:
        return {each.path: each for each in self._page.entries} if self._page else {}

    def _draw(self, entry: FileInfo) -> None:
        # Not `parts.text`, which keeps line breaks.
        name = text.plain(entry.name) + ("/" if entry.is_directory else "")
        with parts.box("td"):
            parts.button(name, lambda: self.open(entry.path), "small").classes("name").props(remove="no-wrap")
            if entry.target is not None:
                parts.text("span", f"→ {text.plain(entry.target)}", "faint")
        parts.text("td", text.size(entry.size) if entry.type == "file" else "", "short faint")
        parts.text("td", text.local_minute(entry.mtime) or "-", "short faint")
        with parts.box("td", "buttons"):
            if entry.type == "file":
                parts.button(
                    "Download",
                    lambda: self._read(lambda: self._download(entry.path)),
                    "small",
                    about=name,
                )


def _say_if_empty(is_empty: bool) -> None:
    if is_empty:
        parts.empty("Nothing here", "This directory is empty, or the rules deny all that is in it.")
