"""A Sandbox's state, and the buttons and dialogs that change it."""

import dataclasses
from collections.abc import Callable, Sequence

from nicegui import ui

from sandgate import SandboxFields, names
from sandgate.client._objects import conditions
from sandgate.client._objects.watched import Watched
from sandgate.client._sandboxes import lifecycle
from sandgate.client._text import Json
from sandgate.reasons import Reason
from sandgate_cli.console.state import Console, current
from sandgate_cli.console.widgets import actions, live, parts

MODES = {
    "Shared": "Shared: every member",
    "Collaborated": "Collaborated: the owner and those invited",
    "Private": "Private: the owner alone",
}
_DEFAULT_MOUNTS = ["/workspace"]


@dataclasses.dataclass(frozen=True)
class State:
    word: str
    tone: parts.Tone
    why: str

    def draw(self) -> None:
        parts.badge(self.word, self.tone)
        if self.why:
            parts.text("p", self.why, "why")


def state_of(item: Json) -> State:
    """Of any kind."""
    word, why = conditions.state(item), conditions.condition(item).get("message", "")
    if word != Reason.DELETING and conditions.is_ready(item):
        return State(word, "good", "")
    if word == Reason.PAUSED:
        return State(word, "quiet", why if item["status"].get("changesLost") else "")
    is_stalled = conditions.condition(item, "Stalled").get("status") == "True"
    return State(word, "bad" if is_stalled else "busy", why)


def present_state(watched: Watched, item: Json) -> State:
    found = current(watched, item)
    return state_of(found) if found else State("Deleted", "quiet", "")


def buttons(
    console: Console, item: Callable[[], Json], action: actions.Action, look: parts.Look = "plain"
) -> None:
    name = item()["metadata"]["name"]

    async def delete() -> None:
        box, lost = console.sandbox(item()), "Its processes end, and its files outside Drives are lost."
        if await actions.confirm(f"Delete {name}?", f"{lost} Its Drives stay.", "Delete"):
            await action.run("Deleting", lambda: box.delete(wait=False))

    async def pause() -> None:
        box = console.sandbox(item())
        if await actions.confirm(
            f"Pause {name}?", "Its processes end. Its files come back on resuming.", "Pause"
        ):
            await action.run("Pausing", box.pause)

    if item()["spec"].get("paused"):
        parts.button(
            "Resume", lambda: action.run("Resuming", console.sandbox(item()).resume), look, about=name
        )
    else:
        parts.button("Pause", pause, look, about=name)
    parts.button("Fork", lambda: _fork(console, item(), action), look, about=name)
    parts.button("Delete", delete, look, about=name)


def create(console: Console, after: actions.Action) -> None:
    async def work() -> str:
        mounts = drives.chosen()
        spec = {"template": template.value, "mounts": [{"drive": each} for each in mounts.values()]}
        await lifecycle.require_named(console.namespace, spec)
        return await _start(console, name.value, {"template": template.value, "mounts": mounts}, mode.value)

    with actions.dialog("New Sandbox", "Create", "Creating", work, after=after):
        name = parts.NameField(required=False)
        known = sorted(console.templates.items) or [names.DEFAULT_TEMPLATE]
        template = parts.choice(
            "Template", known, names.DEFAULT_TEMPLATE if names.DEFAULT_TEMPLATE in known else known[0]
        )
        drives = _Drives(console, lambda: template.value)
        mode = _mode(default_mode(console))


def default_mode(console: Console) -> str:
    policy = console.policies.items.get(names.POLICY_NAME, {})
    return str(policy.get("spec", {}).get("defaultAccessMode", "Shared"))


def _fork(console: Console, source: Json, after: actions.Action) -> None:
    async def work() -> str:
        await console.sandbox(source).refresh()
        fields: SandboxFields = {"source": {"sandbox": source["metadata"]["name"]}, "mounts": drives.chosen()}
        return await _start(console, name.value, fields, mode.value)

    with actions.dialog(f"Fork {source['metadata']['name']}", "Fork", "Forking", work, after=after):
        parts.text(
            "p", "The fork gets its files and path rules, and only the Drives that you choose.", "about"
        )
        name = parts.NameField(required=False)
        drives = _Drives(console, lambda: source["spec"].get("template", names.DEFAULT_TEMPLATE))
        # A copy of a closed Sandbox should not start out open.
        is_open = source["spec"].get("access", {}).get("mode", "Shared") == "Shared"
        mode = _mode(default_mode(console) if is_open else "Private")


def _mode(value: str) -> ui.select:
    return parts.choice("Who may enter", MODES, value)


async def _start(console: Console, name: str, fields: SandboxFields, mode: str) -> str:
    """The list shows how it goes on from here."""
    fields = fields | {"access": {"mode": mode}}
    made = await console.client.sandboxes.create(name or None, wait=False, **fields)
    return f"Created {made.name}."


class _Drives:
    """A choice for each of a template's mounts."""

    def __init__(self, console: Console, template: Callable[[], str]) -> None:
        self._console, self._fields = console, dict[str, ui.select]()
        live.show(lambda: self._paths(template()), self._draw)

    def chosen(self) -> dict[str, str]:
        return {path: each.value for path, each in self._fields.items() if each.value}

    def _paths(self, template: str) -> list[str]:
        if (found := self._console.templates.items.get(template)) is None:
            return _DEFAULT_MOUNTS
        return [each["mountPath"] for each in found.get("spec", {}).get("volumeMounts", ())]

    def _draw(self, paths: Sequence[str]) -> None:
        options = {"": "No Drive"} | {name: name for name in sorted(self._console.drives.items)}
        self._fields = {path: parts.choice(f"Drive at {path}", options, "") for path in paths}
