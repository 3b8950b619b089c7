"""One Drive: its snapshots and its files."""

import functools

from nicegui import ui

from sandgate.client._objects.kinds import DRIVES
from sandgate.client._text import Json
from sandgate_cli.console import state
from sandgate_cli.console.files.browser import Browser
from sandgate_cli.console.files.trees import DriveTree
from sandgate_cli.console.pages import drives, review
from sandgate_cli.console.sandbox import lifecycle
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import actions, frame, live, parts
from sandgate_cli.output import audit, text

_Snapshot = tuple[str, lifecycle.State, str, str]


def page(console: Console, name: str) -> None:
    with frame.page(console, "Drives"):
        if (item := console.drives.items.get(name)) is None:
            parts.empty(f"There is no Drive {name}", "Choose one under Drives.")
        else:
            ui.page_title(f"{name} · Sandgate")
            _Page(console, item)


class _Page:
    def __init__(self, console: Console, item: Json) -> None:
        self._console, self._first, self._drive = console, item, console.drive(item)
        self._action, self._restoring, pages = actions.Action(), actions.Action(), live.Pages()
        with parts.box("div", "line"):
            parts.text("h1", self._drive.name).style("margin-right: 6px")
            live.show(
                lambda: lifecycle.present_state(console.drives, item), lifecycle.State.draw, "line grow"
            )
            if "draft" not in item["status"]:
                parts.button("Snapshot", self._snapshot)
                parts.button("Fork", lambda: self._fork(None))
            if review.source_of(console, item):
                address = state.address(DRIVES, self._drive.name) + "/review"
                parts.button("Review", lambda: ui.navigate.to(address), "main")
        self._action.show()
        with parts.card("Details"):
            live.show(self._facts, parts.facts)
        with parts.card("Snapshots") as snapshots:
            snapshots.set_visibility("draft" not in item["status"])
            self._restoring.show()
            live.Table(
                "Snapshots",
                ("Name", "State", "Taken", "Size", "Actions"),
                lambda: pages.choose(self._snapshots(), str),
                self._draw_snapshot,
                buttons=lambda row: row[0],
            )
            pages.buttons()
            live.show(lambda: not self._snapshots(), _say_if_none)
        with parts.card("Files", "As the store has them. Path rules do not apply here."):
            Browser(self._tree, "/", tools=self._add_labels)

    def _facts(self) -> dict[str, str]:
        item = state.current(self._console.drives, self._first) or self._first
        readers = str(item["status"].get("readers", 0))
        return drives.facts(item) | {"Readers": readers, "Owner": item["spec"].get("owner", "-")}

    def _add_labels(self) -> None:
        self._labels = parts.LabelsField(shown=bool(self._first["spec"].get("permissions")))

    def _tree(self) -> DriveTree:
        return DriveTree(self._drive.with_labels(self._labels.value))

    def _snapshots(self) -> dict[str, _Snapshot]:
        return {
            name: (
                name,
                lifecycle.state_of(each),
                audit.local_time({"time": each["status"]["takenAt"]}) if "takenAt" in each["status"] else "",
                text.size(each["status"].get("usedBytes", 0)),
            )
            for name, each in self._console.drive_snapshots.items.items()
            if each["spec"]["drive"] == self._drive.name
        }

    def _draw_snapshot(self, row: _Snapshot) -> None:
        name, present, *cells = row
        parts.text("td", name)
        with parts.box("td"):
            present.draw()
        for each in cells:
            parts.text("td", each, "short faint")
        with parts.box("td", "buttons"):
            parts.button("Fork", functools.partial(self._fork, name), "small", about=name)
            parts.button("Restore", functools.partial(self._restore, name), "small", about=name)

    def _snapshot(self) -> None:
        async def work() -> str:
            return f"Took {(await self._drive.snapshot(name.value or None)).name}."

        with actions.dialog("New snapshot", "Take it", "Taking it", work, after=self._action):
            name = parts.NameField(required=False)

    def _fork(self, snapshot: str | None) -> None:
        async def work() -> str:
            wanted, create = name.value, self._console.client.drives.create
            await (create(wanted, source={"snapshot": snapshot}) if snapshot else self._drive.fork(wanted))
            return f"Created the Drive {wanted}."

        with actions.dialog(
            f"Fork {snapshot or self._drive.name}", "Fork", "Forking", work, after=self._action
        ):
            parts.text(
                "p", "The new Drive has the same files, owner and permissions. No data is copied.", "about"
            )
            name = parts.NameField(required=True)

    async def _restore(self, snapshot: str) -> None:
        async def work() -> str:
            kept = await self._drive.restore(snapshot)
            return f"Restored {snapshot}." + (f" What it replaced is in the snapshot {kept}." if kept else "")

        consequence = "The Drive goes back to it. What it holds now is first kept as a snapshot."
        if await actions.confirm(f"Restore {snapshot}?", consequence, "Restore"):
            await self._restoring.run("Restoring", work)


def _say_if_none(has_none: bool) -> None:
    if has_none:
        parts.text("p", "None yet. Press Snapshot to keep the Drive as it is now.", "faint")
