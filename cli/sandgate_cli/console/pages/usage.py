"""What is in use, by owner and by Sandbox."""

import asyncio
import datetime

from sandgate import Error, Usage
from sandgate.client import _usage
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import frame, live, parts
from sandgate_cli.output import usage

_REFRESH_SECONDS = 5
_SHOWN_SANDBOXES = 200


def page(console: Console) -> None:
    found: Usage | None = None
    problem: str | None = None

    async def refresh() -> None:
        nonlocal found, problem
        while True:
            try:
                found, problem = await _usage.read(console.namespace), None
            except Error as error:
                problem = str(error)
            await asyncio.sleep(_REFRESH_SECONDS)

    def sandboxes(now: Usage) -> usage.Rows:
        return usage.sandboxes(now, datetime.datetime.now(datetime.UTC))[: _SHOWN_SANDBOXES + 1]

    with frame.page(console, "Usage"):
        parts.text("h1", "Usage")
        live.show(lambda: problem, lambda said: parts.note(said, "bad") if said else None)
        live.show(
            lambda: usage.notes(found) if found else [],
            lambda notes: [parts.text("p", each, "faint") for each in notes],
        )
        for name, rows in (("By owner", usage.owners), ("By Sandbox", sandboxes)):
            heading = rows(Usage(sandboxes=(), owners=(), storage=0))[0]
            live.Table(
                name,
                [each if each == "CPU" else each.capitalize() for each in heading],
                lambda rows=rows: {each[0]: each for each in rows(found)[1:]} if found else {},  # type: ignore[misc]
                lambda row: [parts.text("td", each) for each in row],
            )
    live.run(refresh())
