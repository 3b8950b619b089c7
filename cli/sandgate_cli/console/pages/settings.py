"""The namespace's policy, and the user's private secrets."""

import contextlib
import functools

from nicegui import ui

from sandgate import Error, InvalidArgument, names
from sandgate.client._objects.kinds import POLICIES
from sandgate.client._objects.resource import Resource
from sandgate_cli.console.sandbox import lifecycle
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import actions, frame, live, parts

# They cannot be watched.
_SECRETS_SECONDS = 3


def page(console: Console) -> None:
    with frame.page(console, "Settings"):
        parts.text("h1", "Settings")
        with parts.box("div", "columns"):
            _policy(console)
            _Secrets(console)


def _policy(console: Console) -> None:
    def facts() -> dict[str, str]:
        spec = console.policies.items.get(names.POLICY_NAME, {}).get("spec", {})
        protected = ", ".join(spec.get("protectedLabels", ())) or "none"
        limits, defaults = spec.get("limits", {}), spec.get("defaults", {})
        return {
            "Default mode": lifecycle.default_mode(console),
            "Protected labels": protected,
            "Templates": ", ".join(spec.get("allowedTemplates", ["all"])) or "none",
            "Who manages a Sandbox": "its owner, or an admin"
            if spec.get("management") == "Owner"
            else "any member",
            "Sandboxes per owner": str(limits.get("sandboxesPerOwner", "no limit")),
            "Running per owner": str(limits.get("runningPerOwner", "no limit")),
            "Storage": str(limits.get("storage", "no limit")),
            "Default quota": str(defaults.get("driveQuota", "none")),
        }

    async def save() -> str:
        spec = {"defaultAccessMode": mode.value}
        if item := await console.namespace.find(POLICIES, names.POLICY_NAME):
            await Resource(console.namespace, POLICIES, item).patch({"spec": spec})
        else:
            await console.namespace.create(POLICIES, {"name": names.POLICY_NAME}, spec)
        return f"New Sandboxes are {mode.value} unless they say otherwise."

    async def offer() -> None:
        with contextlib.suppress(Error):  # the page says so when the cluster is away
            may = await console.may("patch", POLICIES)
            (editing if may else refusal).set_visibility(True)

    with parts.card("Policy", f"For everyone in {console.namespace.name}."):
        live.show(facts, parts.facts)
        with parts.box("div", "stack") as editing, actions.form("Set default", "Saving", save, look="plain"):
            mode = parts.choice("Default mode", lifecycle.MODES, "Shared").classes("wide")
            live.follow(lambda: lifecycle.default_mode(console), mode.set_value)
        refusal = parts.text("p", "Only an admin can change it.", "faint")
        for each in (editing, refusal):
            each.set_visibility(False)
        ui.timer(0, offer, once=True)


class _Secrets:
    def __init__(self, console: Console) -> None:
        self._secrets, self._names = console.client.secrets, list[str]()
        about = (
            "Your Private Sandboxes have them under /run/sandbox/fs/secrets/owner. Nobody can read one back."
        )
        with parts.card("Your private secrets", about):
            live.Table(
                "Private secrets", ("Name", "Actions"), lambda: {n: n for n in self._names}, self._draw
            )
            self._listing, self._deleting = actions.Action().show(), actions.Action().show()
            with actions.form("Set secret", "Storing", self._set, look="plain", classes="stack"):
                self._name = parts.field("Name", hint="github")
                # Not a password field, which would drop the line breaks of a pasted key.
                self._value = parts.lines("Value").classes("hidden-text")
        ui.timer(_SECRETS_SECONDS, self._list)

    async def _list(self) -> None:
        try:
            self._names, self._listing.outcome = await self._secrets.list(), actions.Outcome()
        except Error as error:
            self._listing.outcome = actions.refusal(error)

    def _draw(self, name: str) -> None:
        parts.text("td", name, "code")
        with parts.box("td", "buttons"):
            parts.button("Delete", functools.partial(self._delete, name), "small", about=name)

    async def _set(self) -> str:
        name, value = (self._name.value or "").strip(), self._value.value
        if not name or not value:
            raise InvalidArgument(f"{'Value' if name else 'Name'} is empty; fill it in")
        lost = "Its present value is lost."
        if name in await self._secrets.list() and not await actions.confirm(
            f"Replace {name}?", lost, "Replace"
        ):
            return "Nothing was changed."
        await self._secrets.set(name, value)
        self._name.value = self._value.value = ""
        await self._list()
        return f"Stored {name}."

    async def _delete(self, name: str) -> None:
        if await actions.confirm(f"Delete {name}?", "It leaves your running Sandboxes too.", "Delete"):
            await self._deleting.run("Deleting", lambda: self._secrets.delete(name))
            await self._list()
