"""One Sandbox."""

from collections.abc import Callable

from nicegui import ui

from sandgate_cli.console.sandbox import audit, changes, commands, files, lifecycle, overview, rules, terminal
from sandgate_cli.console.sandbox.context import Subject
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import actions, frame, live, parts

_TABS: dict[str, Callable[[Subject], object]] = {
    "Overview": overview.tab,
    "Terminal": terminal.Tab,
    "Files": files.Tab,
    "Changes": changes.Tab,
    "Rules": rules.Tab,
    "Commands": commands.Tab,
    "Audit log": audit.Tab,
}


def page(console: Console, name: str) -> None:
    with frame.page(console, "Sandboxes"):
        if (item := console.sandboxes.items.get(name)) is None:
            parts.empty(f"There is no Sandbox {name}", "Choose one under Sandboxes.")
            return
        ui.page_title(f"{name} · Sandgate")
        subject, action = Subject(console, item), actions.Action()
        with parts.box("div", "line"):
            parts.text("h1", name).style("margin-right: 6px")
            live.show(
                lambda: lifecycle.present_state(console.sandboxes, item), lifecycle.State.draw, "line grow"
            )
            live.show(
                lambda: bool(subject.item["spec"].get("paused")),
                lambda _: lifecycle.buttons(console, lambda: subject.item, action),
                "line",
            )
        action.show()
        _tabs(subject)


def _tabs(subject: Subject) -> None:
    """Each is made when it is first chosen, and then only hidden, so that a shell or an edit goes on."""
    panels: dict[str, ui.element] = {}

    def choose(chosen: str) -> None:
        if chosen not in panels:
            with (
                place,
                parts.named(parts.box("div", "stack"), chosen).props("role=tabpanel") as panels[chosen],
            ):
                _TABS[chosen](subject)
        for name, panel in panels.items():
            panel.set_visibility(name == chosen)

    with ui.tabs(on_change=lambda event: choose(str(event.value))) as tabs:
        tabs.props("align=left no-caps dense outside-arrows mobile-arrows")
        for name in _TABS:
            ui.tab(name).props(":ripple=false")
    place = parts.box("div", "contents")
    tabs.value = "Overview"
