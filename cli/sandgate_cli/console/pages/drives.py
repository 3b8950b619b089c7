"""The list of Drives."""

import collections

from nicegui import ui

from sandgate.client._objects.kinds import DRIVES
from sandgate.client._text import Json
from sandgate_cli.console import state
from sandgate_cli.console.sandbox import lifecycle
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import actions, frame, live, parts
from sandgate_cli.output import text

_Row = tuple[str, lifecycle.State, tuple[str, ...]]


def page(console: Console) -> None:
    pages, created = live.Pages(), actions.Action()

    def rows() -> dict[str, _Row]:
        counts = collections.Counter(each["spec"]["drive"] for each in console.drive_snapshots.items.values())
        shown = pages.choose(console.drives.items, lambda item: item["metadata"]["name"])
        return {
            name: (name, lifecycle.state_of(item), (*facts(item).values(), str(counts[name])))
            for name, item in shown.items()
        }

    with frame.page(console, "Drives"):
        with parts.box("div", "line"):
            parts.text("h1", "Drives")
            pages.filter("Name")
            parts.button("New Drive", lambda: _create(console, created), "main")
        created.show()
        live.Table("Drives", ("Name", "State", "Size", "Writer", "Permissions", "Snapshots"), rows, _draw)
        pages.buttons()
        live.show(lambda: not console.drives.items, _say_if_empty)


def facts(item: Json) -> dict[str, str]:
    spec, status = item["spec"], item["status"]
    quota = f" of {spec['quota']}" if "quota" in spec else ""
    return {
        "Size": text.size(status.get("usedBytes", 0)) + quota,
        "Writer": status.get("writer", {}).get("sandbox", "none"),
        "Permissions": f"a draft of {status['draft']['source']}, by {status['draft']['sandbox']}"
        if "draft" in status
        else "; ".join(map(_permission, spec.get("permissions", ()))) or "any Sandbox",
    }


def _permission(rule: Json) -> str:
    labels = ", ".join(f"{key}={value}" for key, value in rule["labels"].items()) or "any Sandbox"
    return f"{labels}: {rule.get('mode') or 'read-write'} {rule.get('path') or '/'}"


def _draw(row: _Row) -> None:
    name, present, cells = row
    with parts.box("td"):
        ui.link(name, state.address(DRIVES, name))
    with parts.box("td"):
        present.draw()
    for each in cells:
        parts.text("td", each)


def _create(console: Console, after: actions.Action) -> None:
    async def work() -> str:
        made = await console.client.drives.create(name.value, quota=(quota.value or "").strip() or None)
        return f"Created {made.name}."

    with actions.dialog("New Drive", "Create", "Creating", work, after=after):
        name = parts.NameField(required=True)
        quota = parts.field("Quota", hint="As 20Gi, or empty for none")


def _say_if_empty(is_empty: bool) -> None:
    if is_empty:
        parts.empty(
            "No Drives yet", "A Drive keeps files beyond any one Sandbox. Press New Drive to make one."
        )
