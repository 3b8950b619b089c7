"""Reviewing what a draft or a fork has changed, and merging the chosen files."""

from nicegui import ui

from sandgate import AsyncDrive, InvalidArgument, MergeConflict
from sandgate.changes import Prefer
from sandgate.client._objects.kinds import DRIVES
from sandgate.client._text import Json
from sandgate_cli.console import state
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import actions, frame, live, parts
from sandgate_cli.console.widgets.file_diffs import FileDiffs
from sandgate_cli.output import changes, text

_PREFER: dict[str, Prefer | None] = {
    "Merge nothing": None,
    "Take this side": "from",
    "Keep the other side": "into",
}
_SHOWN_CONFLICTS = 200


def page(console: Console, name: str) -> None:
    with frame.page(console, "Drives"):
        if (item := console.drives.items.get(name)) is None:
            parts.empty(
                f"There is no Drive {name}", "A draft goes once it is merged and its Sandbox has gone."
            )
        else:
            ui.page_title(f"Review {name} · Sandgate")
            _Page(console, item)


def source_of(console: Console, item: Json) -> str | None:
    """The Drive that this is a draft or a fork of."""
    stated = item["spec"].get("source", {})
    snapshot = console.drive_snapshots.items.get(stated.get("snapshot", ""), {})
    found: str | None = item["status"].get("draft", {}).get("source") or stated.get("drive")
    return found or snapshot.get("spec", {}).get("drive")


class _Page:
    def __init__(self, console: Console, item: Json) -> None:
        self._console, self._drive, self._action = console, console.drive(item), actions.Action()
        self._conflicts: tuple[str, ...] = ()
        source = source_of(console, item)
        with parts.box("div", "line"):
            parts.text("h1", f"Review {self._drive.name}")
            ui.link("Its files", state.address(DRIVES, self._drive.name))
            parts.button("Reload", lambda: self._action.run("Comparing", self._load))
        with parts.box("div", "line"):
            self._into = parts.field("Merge into", source or "")
            self._prefer = parts.choice("Where both have changed", list(_PREFER), next(iter(_PREFER)))
            self._labels = parts.LabelsField(
                shown=bool(console.drives.items.get(source or "", item)["spec"].get("permissions"))
            )
            merge = parts.button("Merge", lambda: self._action.run("Merging", self._merge), "main")
        self._action.show()
        live.show(lambda: self._conflicts, _draw_conflicts)
        self._files = FileDiffs(when_empty=("Nothing to merge", "It has no change that its source lacks."))
        live.follow(lambda: self._files.count, lambda count: _label(merge, count))
        live.run(self._load_first())

    async def _load_first(self) -> None:
        await self._action.run("Comparing", self._load)

    async def _load(self) -> None:
        self._conflicts = ()
        await self._files.show(None)
        await self._files.show(await self._with_labels(self._drive).diff())

    async def _merge(self) -> str:
        if (reviewed := self._files.diff) is None or not (name := (self._into.value or "").strip()):
            raise InvalidArgument("Name the Drive to merge into, and press Reload.")
        target, self._conflicts = await self._console.client.drives.get(name), ()
        try:
            # What is merged is what this page shows, whatever the Sandbox has written since.
            done = await self._with_labels(target).merge(
                self._drive.name,
                prefer=_PREFER[self._prefer.value],
                paths=self._files.paths,
                expect=reviewed.id,
            )
        except MergeConflict as error:
            self._conflicts = tuple(error.paths)
            raise InvalidArgument(
                "Nothing was merged. Leave the files below out, or say which side wins."
            ) from error
        said = f"Merged into {name}: {changes.summary(done.changes) or 'nothing to change'}."
        await (self._load() if self._files.paths else self._files.show(None))
        return said + (f" The state before is the snapshot {done.snapshot}." if done.snapshot else "")

    def _with_labels(self, drive: AsyncDrive) -> AsyncDrive:
        return drive.with_labels(self._labels.value)


def _label(button: ui.button, count: int) -> None:
    button.set_text(f"Merge {text.count(count, 'change')}" if count else "Merge")
    button.set_enabled(count > 0)


def _draw_conflicts(paths: tuple[str, ...]) -> None:
    if paths:
        with parts.card("Changed on both sides"):
            more = [f"and {len(paths) - _SHOWN_CONFLICTS:,} more"] if len(paths) > _SHOWN_CONFLICTS else []
            parts.text("pre", "\n".join([*map(text.plain, paths[:_SHOWN_CONFLICTS]), *more]))
