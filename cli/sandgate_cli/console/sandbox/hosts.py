"""What a Sandbox may connect to, and narrowing that."""

from typing import TYPE_CHECKING

from nicegui import ui

from sandgate.client._sandboxes import egress
from sandgate_cli.console.sandbox.context import Subject
from sandgate_cli.console.widgets import actions, live, parts
from sandgate_cli.output import egress as shown

if TYPE_CHECKING:
    from sandgate.explaining import View

_NONE = "(none)"


class Card:
    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._seen: View | None = None
        with parts.card("Network", "The template lists the hosts. A Sandbox can keep fewer."):
            live.show(lambda: self._seen, _draw)
            with actions.form("Save hosts", "Applying", self._save, classes="stack"):
                self._field = parts.lines(
                    "Hosts to keep", hint=f"One a line. Empty keeps all, and {_NONE} none."
                )
            live.follow(lambda: egress.kept(subject.item), self._fill)
            self._reading = actions.Action().show()
            live.follow(lambda: self._version, lambda _: ui.timer(0, self._read, once=True))

    @property
    def _version(self) -> object:
        item = self._subject.item
        return egress.kept(item), item["status"].get("templateRules")

    def _fill(self, kept: list[str] | None) -> None:
        self._field.value = "" if kept is None else "\n".join(kept) or _NONE

    async def _read(self) -> None:
        await self._reading.run("Reading", self._load)

    async def _load(self) -> None:
        # A change that comes meanwhile starts no read of its own.
        read = None
        while read != (now := self._version):
            self._seen, read = await self._subject.box.rules(), now

    async def _save(self) -> str:
        names = (self._field.value or "").split()
        await self._subject.box.set_hosts([] if names == [_NONE] else names or None)
        return "The hosts are saved."


def _draw(seen: "View | None") -> None:
    for workspace, stated in seen.egress.items() if seen else ():
        parts.text("p", f"Workspace {workspace} {shown.summary(stated)}")
        if stated and stated.hosts:
            parts.facts(
                {
                    name: f"{kept}. Ports {ports}; requests: {requests}"
                    + f"; {credential}" * (credential != "-")
                    for name, ports, requests, credential, kept in shown.rows(stated.hosts)
                }
            )
