"""Who may enter, the workspaces, and the ports that are open."""

import functools

from nicegui import ui

from sandgate import Access, InvalidArgument, names
from sandgate.client._sandboxes import access as sharing
from sandgate.client._text import Json
from sandgate_cli.console.sandbox.context import Subject, WorkspaceChoice
from sandgate_cli.console.sandbox.lifecycle import MODES
from sandgate_cli.console.widgets import actions, live, parts
from sandgate_cli.output import access, sandboxes
from sandgate_cli.ssh import config

_NARROWING = "Whoever may then no longer enter is cut off, and their commands are killed."


def tab(subject: Subject) -> None:
    with parts.box("div", "columns"):
        _sharing(subject)
        with parts.box("div", "stack"):
            with parts.card("Details"):
                live.show(lambda: _details(subject.item), parts.facts)
            _ports(subject)
            with parts.card("Workspaces"):
                live.Table(
                    "Workspaces", ("Name", "Phase", "Notes"), lambda: _workspaces(subject.item), _cells
                )
                live.show(lambda: bool(_workspaces(subject.item)), _say_if_none_runs)


def _sharing(subject: Subject) -> None:
    async def change() -> str:
        wanted, present = mode.value, sharing.of(subject.item)
        if wanted == present.mode:
            return f"It is {wanted} already."
        narrows = list(MODES).index(wanted) > list(MODES).index(present.mode)
        consequence = (
            _NARROWING
            if narrows
            else "More people can then read its files and run commands, and your private secrets leave it."
        )
        if not await actions.confirm(f"Make {subject.name} {wanted}?", consequence, f"Make {wanted}"):
            return "Nothing was changed."
        await subject.box.access(wanted)
        return f"It is now {wanted}."

    async def invite() -> str:
        if not (name := (guest.value or "").strip()):
            raise InvalidArgument("Name is empty; give a user or a group")
        if sharing.of(subject.item).mode == "Shared" and not await actions.confirm(
            f"Make {subject.name} Collaborated?", _NARROWING, "Invite"
        ):
            return "Nothing was changed."
        await (subject.box.invite(name) if kind.value == "User" else subject.box.invite(groups=[name]))
        guest.value = ""
        return f"{name} is invited, and it is Collaborated."

    with parts.card("Sharing"):
        live.show(lambda: access.facts(subject.item, remedy=False), parts.facts)
        action = actions.Action()
        live.show(lambda: sharing.of(subject.item), functools.partial(_guests, subject, action))
        action.show()
        with actions.form("Change mode", "Changing", change, look="plain"):
            mode = parts.choice("Mode", MODES, "Shared").classes("wide")
            live.follow(lambda: sharing.of(subject.item).mode, mode.set_value)
        with actions.form("Invite", "Inviting", invite, look="plain"):
            kind = parts.choice("Kind", ("User", "Group"), "User").style("flex: 0 0 100px")
            guest = parts.field("Name").classes("wide").style("flex-basis: 140px")


def _guests(subject: Subject, action: actions.Action, present: Access) -> None:
    async def remove(field: str, name: str) -> None:
        async def work() -> None:
            now = await subject.box.access()
            lists = {"users": now.users, "groups": now.groups, "secrets": now.secrets}
            lists[field] = tuple(each for each in lists[field] if each != name)
            await subject.box.access(now.mode, **lists)

        if await actions.confirm(
            f"Shut out {name}?", "They are cut off, and their commands are killed.", "Remove"
        ):
            await action.run("Removing", work)

    async def confirm() -> None:
        risk = "Whatever others have left running in it, or changed, can then read your private secrets."
        if await actions.confirm("Bring back your private secrets?", risk, "Bring them back"):
            await action.run("Confirming", subject.box.confirm_access)

    guests = [(field, name) for field in ("users", "groups") for name in getattr(present, field)]
    if present.withheld:
        parts.button("Confirm access", confirm, "main")
    if present.mode == "Collaborated" and guests:
        with parts.box("div", "line"):
            for field, name in guests:
                parts.button(f"Remove {name}", functools.partial(remove, field, name), "small")


def _ports(subject: Subject) -> None:
    forwards = subject.console.forwards

    async def open() -> None:
        if not (typed := (port.value or "").strip()).isdecimal() or len(typed) > 5:
            raise InvalidArgument(f"Port is {typed[:20]!r}; give a number from 1 to 65535")
        opened = await workspace.box.open(int(typed))
        if earlier := forwards.get((subject.uid, int(typed))):
            await earlier.close()
        forwards[subject.uid, int(typed)] = opened

    async def close(number: int) -> None:
        if found := forwards.pop((subject.uid, number), None):
            await found.close()

    def draw(urls: dict[int, str]) -> None:
        for number, url in urls.items():
            with parts.box("div", "line"):
                ui.link(f"Port {number}", url, new_tab=True).props('rel="noopener noreferrer"').classes(
                    "grow"
                )
                parts.button("Close", functools.partial(close, number), "small", about=f"port {number}")

    with parts.card("Ports", "Reach a web server that runs in it. The link works only on this machine."):
        live.show(lambda: {key[1]: each.url for key, each in forwards.items() if key[0] == subject.uid}, draw)
        with actions.form("Open port", "Opening", open, look="plain"):
            port = parts.field("Port", hint="8000").props("inputmode=numeric").style("flex-basis: 110px")
            workspace = WorkspaceChoice(subject)
            workspace.field.style("flex-basis: 160px")


def _details(item: Json) -> dict[str, str]:
    meta, status = item["metadata"], item["status"]
    modes = {
        each["mountPoint"]: f" ({'a draft' if 'draft' in each else each['mode']})"
        for each in status.get("mounts", ())
        if "mode" in each
    }
    mounts = [
        f"{each['drive']} at {each['mountPoint']}{modes.get(each['mountPoint'], '')}"
        for each in item["spec"].get("mounts", ())
        if "drive" in each
    ]
    found = {
        "Template": item["spec"].get("template", names.DEFAULT_TEMPLATE),
        "Drives": ", ".join(mounts) or "none",
        "Node": status.get("nodeName"),
        "Pauses": status.get("pausesAt"),
        "Is deleted": status.get("deletesAt"),
        "Last replacement": status.get("lastReplacement"),
        "SSH host": config.host(meta["name"], meta["namespace"]),
    }
    return {name: value for name, value in found.items() if value}


def _workspaces(item: Json) -> dict[str, tuple[str, str, str]]:
    return {row[0]: row for row in sandboxes.workspaces(item)}


def _cells(row: tuple[str, ...]) -> None:
    for each in row:
        parts.text("td", each)


def _say_if_none_runs(any_runs: bool) -> None:
    if not any_runs:
        parts.text("p", "None is running.", "faint")
