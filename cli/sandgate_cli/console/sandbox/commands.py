"""The commands of a Sandbox's pod, and their output."""

import asyncio
import contextlib
import datetime
import functools

from sandgate import AsyncCommand, Error
from sandgate.commands import TRANSIENT_LABELS, Command
from sandgate_cli.console.sandbox.context import Subject
from sandgate_cli.console.widgets import actions, live, parts
from sandgate_cli.output import commands

_SHOWN, _KEPT_CHARACTERS = 100, 100_000


class Tab:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._stale = subject, asyncio.Event()
        self._found: dict[str, AsyncCommand] | None = None
        self._listing, self._killing = actions.Action().show(), actions.Action().show()
        columns = "Command", "State", "User", "Started", "Actions"
        live.Table(
            "Commands",
            columns,
            lambda: {id: each.status for id, each in (self._found or {}).items()},
            self._draw,
        )
        live.show(lambda: self._found == {}, self._say_if_empty)
        # Each listing is audited, so it is repeated only when the log or the Sandbox tells of a change.
        live.follow(lambda: subject.item["metadata"]["resourceVersion"], lambda _: self._stale.set())
        live.run(self._keep_listing())
        live.run(self._listen())

    async def _keep_listing(self) -> None:
        while await self._stale.wait():
            self._stale.clear()
            try:
                listed = await self._subject.box.commands()
            except Error as error:
                self._found, self._listing.outcome = None, actions.refusal(error)
            else:
                running = [each for each in reversed(listed) if not each.status.ending]
                ended = [each for each in reversed(listed) if each.status.ending][:_SHOWN]
                self._found, self._listing.outcome = (
                    {each.id: each for each in running + ended},
                    actions.Outcome(),
                )
            await asyncio.sleep(0.5)

    async def _listen(self) -> None:
        while True:
            with contextlib.suppress(Error):
                records = self._subject.box.audit(operation=("run", "exit", "kill"), tail=1, follow=True)
                async for each in records:
                    is_shown = each.document.get("commandId") in (self._found or {})
                    if is_shown or each.document.get("label") not in TRANSIENT_LABELS:
                        self._stale.set()
            await asyncio.sleep(5)
            self._stale.set()

    def _draw(self, status: Command) -> None:
        line = commands.line(status.args, shell=status.shell, cut=status.args_cut)
        parts.text("td", line, "code")
        with parts.box("td"):
            tone: parts.Tone = "busy" if not status.ending else "good" if status.exit_code == 0 else "bad"
            parts.badge(commands.ending(status.ending, status.exit_code), tone)
        parts.text("td", status.user, "short")
        parts.text("td", f"{datetime.datetime.fromtimestamp(status.started):%b %d %H:%M:%S}", "short faint")
        with parts.box("td", "buttons"):
            command = (self._found or {})[status.id]
            if not status.ending:
                parts.button("Kill", functools.partial(self._kill, command, line), "small", about=line)
            parts.button("Output", functools.partial(_show_output, command, line), "small", about=line)

    async def _kill(self, command: AsyncCommand, line: str) -> None:
        if await actions.confirm("Kill this command?", f"{line}\nAll that it started ends too.", "Kill"):
            await self._killing.run("Killing", command.kill)
            self._stale.set()

    def _say_if_empty(self, is_empty: bool) -> None:
        if is_empty:
            parts.empty("No commands yet", f"Try: sandgate run {self._subject.name} -- ls")


def _show_output(command: AsyncCommand, line: str) -> None:
    kept = ""

    async def read() -> None:
        nonlocal kept
        async for piece in command.output():
            gap = f"\n[{piece.cut:,} bytes are missing]\n" if piece.cut else ""
            kept += gap + piece.text.replace("\r\n", "\n").expandtabs()
            kept = kept if len(kept) <= _KEPT_CHARACTERS else f"[…]{kept[-_KEPT_CHARACTERS:]}"

    async def follow() -> None:
        await action.run("Running", read)

    with actions.window(line, classes="large") as window:
        live.show(lambda: kept, lambda now: parts.text("pre", now or "(no output)").props("tabindex=0"))
        action = actions.Action().show()
        parts.button("Close", window.close)
    reading = live.run(follow())
    window.on("before-hide", lambda: reading.cancel(), args=[])
