"""The latest of a Sandbox's audit log."""

import asyncio
import collections
import itertools

from nicegui import ui

from sandgate import Error
from sandgate.client._text import Json
from sandgate_cli.console.sandbox.context import Subject
from sandgate_cli.console.widgets import actions, live, parts
from sandgate_cli.output import audit, text

_SHOWN = 100


class Tab:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._numbers = subject, itertools.count()
        self._records: collections.deque[tuple[str, Json]] = collections.deque(maxlen=_SHOWN)
        self._task: asyncio.Task[None] | None = None
        with parts.box("div", "line"):
            ui.switch("Denials only", on_change=lambda event: self._start(denied=event.value)).classes("grow")
            parts.text("span", f"The latest {_SHOWN}. For more: sandgate audit {subject.name}", "faint")
        self._action = actions.Action().show()
        live.Table(
            "Audit log", ("Time", "Verdict", "Operation", "Who", "What"), lambda: dict(self._records), _draw
        )
        live.show(lambda: not self._records, _say_if_empty)
        self._start(denied=False)

    def _start(self, *, denied: bool) -> None:
        if self._task:
            self._task.cancel()
        self._records.clear()
        self._action.outcome = actions.Outcome()
        self._task = live.run(self._follow(denied=denied))

    async def _follow(self, *, denied: bool) -> None:
        try:
            async for each in self._subject.box.audit(denied=denied, tail=_SHOWN, follow=True):
                self._records.appendleft((str(next(self._numbers)), each.document))
        except Error as error:
            self._action.outcome = actions.refusal(error)


def _draw(record: Json) -> None:
    parts.text("td", audit.local_time(record), "short faint")
    with parts.box("td"):
        parts.badge(record["verdict"], "bad" if record["verdict"] == "denied" else "quiet")
    parts.text("td", record["operation"], "short")
    parts.text("td", text.plain(audit.who(record)), "short")
    parts.text("td", text.plain(audit.what(record)), "code")


def _say_if_empty(is_empty: bool) -> None:
    if is_empty:
        parts.empty("No records yet", "Commands, changes to files and denials appear here as they happen.")
