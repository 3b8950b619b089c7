"""A shell in the page."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from nicegui import ui

from sandgate import Error, Output
from sandgate.client._sandboxes.terminal import Terminal
from sandgate_cli.console.sandbox.context import Subject, WorkspaceChoice
from sandgate_cli.console.widgets import actions, live, parts

_OPTIONS = {
    "fontSize": 13,
    "fontFamily": 'ui-monospace, "SF Mono", Menlo, Consolas, "DejaVu Sans Mono", monospace',
    "scrollback": 10_000,
    "theme": {"background": "#141312", "foreground": "#e9e6e0"},
}
_ENV = {"TERM": "xterm-256color", "COLORTERM": "truecolor"}
# The shell takes Tab, so there has to be another way out.
_LEAVE_ON_F6 = """(event) => {
  if (event.key !== "F6") return;
  event.preventDefault();
  event.stopPropagation();
  document.querySelector(".q-tab--active").focus();
}"""
_SHOWING_SECONDS = 60


class Tab:
    def __init__(self, subject: Subject) -> None:
        self._keys: asyncio.Queue[bytes] = asyncio.Queue()
        self._terminal: Terminal | None = None
        self._task: asyncio.Task[None] | None = None
        with parts.box("div", "line"):
            self._workspace = WorkspaceChoice(subject)
            parts.button("New shell", self._connect)
            parts.text("span", "F6 leaves the terminal.", "faint")
        self._action = actions.Action().show()
        with parts.box("div", "screen").on("keydown.capture", js_handler=_LEAVE_ON_F6):
            self._screen = ui.xterm(
                _OPTIONS,
                on_data=lambda event: self._keys.put_nowait(event.data.encode(errors="replace")),
                on_resize=lambda event: self._terminal and self._terminal.resize(event.cols, event.rows),
            )
            ui.element("q-resize-observer").on(
                "resize", lambda event: event.args["width"] and self._screen.fit()
            )
        self._workspace.field.on_value_change(self._connect)
        ui.timer(0, self._connect, once=True)

    def _connect(self) -> None:
        if self._task:
            self._task.cancel()
        self._task = live.run(self._run())

    async def _run(self) -> None:
        self._action.outcome = actions.Outcome("Connecting")
        self._terminal, self._keys = Terminal(self._workspace.session), asyncio.Queue()
        try:
            await self._call("fit")
            self._terminal.resize(await self._call("getColumns"), await self._call("getRows"))
            for step in ("reset", "focus"):
                self._screen.run_terminal_method(step)
            code = await self._terminal.run((), _ENV, keys=_drained(self._keys), show=self._show)
        except (Error, TimeoutError) as error:
            self._action.outcome = actions.refusal(error)
        else:
            self._action.outcome = actions.Outcome("", ((f"The shell exited with {code}.", "quiet"),))

    async def _show(self, output: Output) -> None:
        self._action.outcome = actions.Outcome()
        # Waiting for the page holds back a flood. One that is slow to answer still gets it.
        with contextlib.suppress(TimeoutError):
            await self._call("write", output.text)

    async def _call(self, method: str, *arguments: str) -> int:
        found: int = await self._screen.run_method(method, *arguments, timeout=_SHOWING_SECONDS)
        return found


async def _drained(keys: "asyncio.Queue[bytes]") -> AsyncIterator[bytes]:
    while True:
        yield await keys.get()
