"""A diff by file, each with a box to choose it."""

import asyncio
import functools
import itertools
from typing import TYPE_CHECKING

from nicegui import ui

from sandgate_cli.console.widgets import live, parts
from sandgate_cli.output import changes, text

if TYPE_CHECKING:
    from sandgate import Diff, FileDiff

# A page with more would be slow to draw. What is cut says so.
_LINES, _LINE_CHARACTERS = 1000, 2000
_TONES: dict[str, parts.Tone] = {"added": "good", "deleted": "bad", "modified": "busy", "renamed": "busy"}
_CLASSES = {"+": "added", "-": "removed", "@": "hunk"}


class FileDiffs:
    def __init__(self, *, when_empty: tuple[str, str]) -> None:
        self.diff: Diff | None = None
        self._files: dict[str, FileDiff] = {}
        self._left_out: set[str] = set()
        self._shown, self._pages = 0, live.Pages()
        with parts.box("div", "line") as self._tools:
            live.show(self._summary, lambda said: parts.text("strong", said), "grow")
            self._pages.filter("Path")
            parts.button("Choose all", lambda: self._choose_all(True), "small")
            parts.button("Choose none", lambda: self._choose_all(False), "small")
        live.show(
            lambda: (self._shown, list(self._pages.choose(self._files, lambda each: each.path))),
            self._draw,
            "stack",
        )
        self._pages.buttons()
        live.show(
            lambda: self.diff is not None and not self._files,
            lambda empty: parts.empty(*when_empty) if empty else None,
        )
        live.follow(lambda: bool(self._files), self._tools.set_visibility)

    @property
    def count(self) -> int:
        """How many are chosen."""
        return len(self._files) - len(self._left_out)

    @property
    def paths(self) -> list[str] | None:
        """Those of the chosen changes, or None if all are."""
        chosen = (each for key, each in self._files.items() if key not in self._left_out)
        return (
            [path for each in chosen for path in (each.old_path, each.path) if path]
            if self._left_out
            else None
        )

    async def show(self, diff: "Diff | None") -> None:
        files = diff.changes if diff else []
        # Comparing lines can take a while, and the other pages share this thread.
        await asyncio.to_thread(lambda: [each.patch for each in files[: live.Pages.SIZE]])
        self.diff, self._left_out = diff, set()
        self._files = {f"{index:08}": each for index, each in enumerate(files)}
        self._shown += 1

    def _summary(self) -> str:
        return changes.summary(list(self._files.values())) if self._files else ""

    def _choose_all(self, chosen: bool) -> None:
        self._left_out = set() if chosen else set(self._files)
        self._shown += 1

    def _choose(self, key: str, event: object) -> None:
        (self._left_out.discard if getattr(event, "value", False) else self._left_out.add)(key)

    def _draw(self, shown: tuple[int, list[str]]) -> None:
        for key in shown[1]:
            change = self._files[key]
            name = f"{change.old_path} → {change.path}" if change.old_path else change.path
            with parts.named(parts.box("section", "card file"), name):
                with parts.box("div", "line"):
                    box = ui.checkbox(
                        value=key not in self._left_out, on_change=functools.partial(self._choose, key)
                    )
                    parts.named(box.props("dense"), f"Choose {name}")
                    parts.text("span", text.plain(name), "code grow")
                    if any(lines := change.lines):
                        parts.text("span", f"+{lines[0]:,} \N{MINUS SIGN}{lines[1]:,}", "faint")
                    parts.badge(change.kind, _TONES[change.kind])
                for remark in change.remarks:
                    parts.text("p", remark, "faint")
                _draw_hunks(change)


def _draw_hunks(change: "FileDiff") -> None:
    lines, in_hunk = [], False
    for line in change.patch.decode(errors="surrogateescape").split("\n")[:-1]:
        line = line.removeprefix("# ")
        if in_hunk := line.startswith("@@ ") or (in_hunk and not line.startswith("diff --git ")):
            lines.append(line)
    if not lines:
        return
    with parts.box("div", "patch").props("tabindex=0"):
        for sign, run in itertools.groupby(lines[:_LINES], lambda each: each[0]):
            parts.text(
                "pre",
                "\n".join(each[:_LINE_CHARACTERS].expandtabs(4) for each in run),
                _CLASSES.get(sign, ""),
            )
    if len(lines) > _LINES or max(map(len, lines)) > _LINE_CHARACTERS:
        parts.note("This is too long to show whole. The `diff` commands print all of it.", "bad")
