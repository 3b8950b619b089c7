"""The list of Sandboxes."""

import collections
import dataclasses
import datetime

from nicegui import ui

from sandgate.client._objects import conditions
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._text import Json
from sandgate_cli.console import state
from sandgate_cli.console.sandbox import lifecycle
from sandgate_cli.console.sandbox.context import Subject
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import actions, frame, live, parts
from sandgate_cli.output import text


@dataclasses.dataclass(frozen=True)
class _Row:
    """What is shown of one. It is drawn again only when this changes."""

    uid: str
    name: str
    state: lifecycle.State
    paused: bool
    facts: tuple[str, ...]
    outcome: actions.Outcome
    item: Json = dataclasses.field(compare=False)


def page(console: Console) -> None:
    pages, created = live.Pages(), actions.Action()
    of_rows: dict[str, actions.Action] = collections.defaultdict(actions.Action)

    def rows() -> dict[str, _Row]:
        shown = pages.choose(console.sandboxes.items, _words)
        return {name: _row(item, of_rows[item["metadata"]["uid"]].outcome) for name, item in shown.items()}

    def draw(row: _Row) -> None:
        subject = Subject(console, row.item)
        with parts.box("td"):
            ui.link(row.name, state.address(SANDBOXES, row.name))
        with parts.box("td"):
            row.state.draw()
            row.outcome.draw()
        for each in row.facts:
            parts.text("td", each)
        with parts.box("td", "buttons"):
            lifecycle.buttons(console, lambda: subject.item, of_rows[row.uid], "small")

    with frame.page(console, "Sandboxes"):
        with parts.box("div", "line"):
            parts.text("h1", "Sandboxes")
            pages.filter("Name, state, owner or Drive")
            parts.button("New Sandbox", lambda: lifecycle.create(console, created), "main")
        created.show()
        live.Table(
            "Sandboxes",
            ("Name", "State", "Owner", "Mode", "Drives", "Last activity", "Actions"),
            rows,
            draw,
            buttons=lambda row: (row.uid, row.paused),
        )
        pages.buttons()
        live.show(lambda: not console.sandboxes.items, _say_if_empty)


def _facts(item: Json) -> tuple[str, str, str]:
    spec = item["spec"]
    drives = ", ".join(each["drive"] for each in spec.get("mounts", ()) if "drive" in each)
    return spec.get("owner", ""), spec.get("access", {}).get("mode", "Shared"), drives


def _last_activity(item: Json) -> str:
    """As a time of day, which does not have to be drawn again as time passes."""
    moment = item["status"].get("lastActivity")
    return (text.local_minute(datetime.datetime.fromisoformat(moment).timestamp()) or "") if moment else ""


def _words(item: Json) -> str:
    return " ".join((item["metadata"]["name"], conditions.state(item), *_facts(item)))


def _row(item: Json, outcome: actions.Outcome) -> _Row:
    meta, paused = item["metadata"], bool(item["spec"].get("paused"))
    return _Row(
        meta["uid"],
        meta["name"],
        lifecycle.state_of(item),
        paused,
        (*_facts(item), _last_activity(item)),
        outcome,
        item,
    )


def _say_if_empty(is_empty: bool) -> None:
    if is_empty:
        parts.empty(
            "No Sandboxes yet", "Press New Sandbox. To keep its work, first make a Drive under Drives."
        )
