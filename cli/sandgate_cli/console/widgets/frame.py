"""What surrounds every page."""

import contextlib
import pathlib
from collections.abc import Iterator

from nicegui import ui

from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import live, parts

LOGO = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24">'
    '<path fill="#b9772b" d="M3 22V11a9 9 0 0 1 18 0v11h-5V11a4 4 0 0 0-8 0v11z"/></svg>'
)

_STYLE = pathlib.Path(__file__).with_name("style.css").read_text(encoding="utf-8")
_SECTIONS = {"Sandboxes": "/", "Drives": "/drives", "Usage": "/usage", "Settings": "/settings"}


@contextlib.contextmanager
def page(console: Console, section: str) -> Iterator[None]:
    ui.add_css(_STYLE)
    ui.page_title(f"{section} · Sandgate")
    with parts.box("header", "top"):
        with parts.box("span", "brand"):
            ui.element("img").props('src=/favicon.ico alt=""')
            ui.label("Sandgate")
        with parts.box("nav"):
            for name, target in _SECTIONS.items():
                ui.link(name, target).props("aria-current=page" if name == section else "")
        ui.label(f"{console.user} in {console.namespace.name}").classes("who")
    with parts.box("div", "page"):
        live.show(lambda: console.problem, _out_of_date)
        yield


def _out_of_date(problem: str | None) -> None:
    if problem:
        parts.note(f"This may be out of date: {problem}", "bad")
