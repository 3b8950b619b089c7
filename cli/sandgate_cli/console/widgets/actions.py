"""Doing what a button asks for: progress while it lasts, and a refusal beside it."""

import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import Awaitable, Callable, Iterator

from nicegui import ui

from sandgate import Error
from sandgate.client._log import logger
from sandgate_cli.console.widgets import live, parts
from sandgate_cli.output import messages

# It may return a sentence that says what came of it.
Work = Callable[[], Awaitable[object]]


@dataclasses.dataclass(frozen=True)
class Outcome:
    doing: str = ""
    notes: tuple[tuple[str, parts.Tone], ...] = ()

    def draw(self) -> None:
        if self.doing:
            parts.note(f"{self.doing}…", "busy")
        for said, tone in self.notes:
            parts.note(said, tone)


_warnings: contextvars.ContextVar[list[str]] = contextvars.ContextVar("warnings")


def _divert(record: logging.LogRecord) -> bool:
    """A warning of the cluster's belongs beside the action that drew it."""
    if record.levelno != logging.WARNING or (heard := _warnings.get(None)) is None:
        return True
    heard.append(record.getMessage())
    return False


logger.addFilter(_divert)


def explain(error: Error | OSError) -> str:
    return messages.worded(error.strerror or str(error) if isinstance(error, OSError) else str(error))


def refusal(error: Error | OSError) -> Outcome:
    return Outcome("", ((explain(error), "bad"),))


class Action:
    """One at a time, so that a second click does not do it twice."""

    def __init__(self) -> None:
        self.outcome = Outcome()

    def show(self) -> "Action":
        live.show(lambda: self.outcome, Outcome.draw)
        return self

    async def run(self, doing: str, work: Work) -> bool:
        if self.outcome.doing:
            return False
        self.outcome, heard = Outcome(doing), list[str]()
        token, succeeded = _warnings.set(heard), False
        notes: list[tuple[str, parts.Tone]] = [("The console failed; its terminal says why.", "bad")]
        try:
            said, succeeded = await work(), True
            notes = [(said, "good")] if isinstance(said, str) else []
        except (Error, OSError) as error:
            notes = [(explain(error), "bad")]
        finally:
            _warnings.reset(token)
            self.outcome = Outcome("", (*notes, *((f"Warning: {each}", "quiet") for each in heard)))
        return succeeded


@contextlib.contextmanager
def form(
    label: str, doing: str, work: Work, *, look: parts.Look = "main", classes: str = "line"
) -> Iterator[Action]:
    """Its fields keep what was typed, whatever comes of it. Enter submits it."""
    action = Action()
    with parts.box("form", classes) as whole:
        yield action
        parts.button(label, look=look).props("type=submit")
    whole.on("submit.prevent", lambda: action.run(doing, work), args=[])
    action.show()


@contextlib.contextmanager
def dialog(
    heading: str, label: str, doing: str, work: Work, *, after: Action | None = None
) -> Iterator[None]:
    """It closes once the work has succeeded, and hands what was said to `after`."""
    action = Action()

    async def submit() -> None:
        if await action.run(doing, work):
            if after:
                after.outcome = action.outcome
            opened.close()

    with window(heading) as opened, parts.box("form", "stack").on("submit.prevent", submit, args=[]):
        yield
        action.show()
        with parts.box("div", "line end"):
            parts.button("Cancel", opened.close)
            parts.button(label, look="main").props("type=submit")


async def confirm(heading: str, consequence: str, label: str) -> bool:
    with window(heading) as opened:
        parts.text("p", consequence)
        with parts.box("div", "line end"):
            parts.button("Cancel", opened.close).props("data-autofocus")
            parts.button(label, lambda: opened.submit(True), "danger")
    return bool(await opened)


@contextlib.contextmanager
def window(heading: str, *, classes: str = "") -> Iterator[ui.dialog]:
    # Not beneath its button, whose row may be drawn again meanwhile.
    with ui.context.client.content, ui.dialog(value=True) as opened:
        parts.named(opened, heading).props("no-backdrop-dismiss transition-duration=100")
        opened.on("hide", opened.delete)
        with parts.box("div", f"card window {classes}"):
            parts.text("h2", heading)
            yield opened
