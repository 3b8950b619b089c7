"""Small pieces of a page."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

from nicegui import ui
from nicegui.elements.mixins.text_element import TextElement

from sandgate import InvalidArgument
from sandgate_cli.output import text as wording

E = TypeVar("E", bound=ui.element)
Tone = Literal["good", "busy", "quiet", "bad"]
Look = Literal["main", "plain", "danger", "small"]

_NAME = re.compile(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?")
_FIELD = "outlined dense stack-label hide-bottom-space"


def box(tag: str, classes: str = "") -> ui.element:
    return ui.element(tag).classes(classes)


def text(tag: str, content: str, classes: str = "") -> ui.element:
    return TextElement(tag=tag, text=wording.plain_lines(content)).classes(classes)


def named(element: E, name: str) -> E:
    """For screen readers. Not through `props(...)`, which would parse the name."""
    element.props["aria-label"] = wording.plain(name)
    return element


def note(content: str, tone: Tone) -> None:
    text("p", content, f"note {tone}").props("role=alert" if tone == "bad" else "role=status")


def badge(content: str, tone: Tone) -> None:
    text("span", content, f"badge {tone}")


def button(
    label: str, on_click: Callable[[], Any] | None = None, look: Look = "plain", *, about: str = ""
) -> ui.button:
    made = ui.button(wording.plain(label), on_click=on_click, color=None)
    made.props("flat no-caps no-wrap :ripple=false").classes(look)
    return named(made, f"{label} {about}") if about else made


def field(label: str, value: str = "", *, hint: str = "", password: bool = False) -> ui.input:
    made = ui.input(label, value=value, placeholder=hint, password=password)
    return made.props(f"{_FIELD} autocomplete=off spellcheck=false")


class NameField:
    """For a new object. The API server's own refusal quotes a regular expression."""

    def __init__(self, *, required: bool) -> None:
        self._required = required
        self._input = field("Name", hint="" if required else "Leave it empty for a made-up one").props(
            "autofocus"
        )

    @property
    def value(self) -> str:
        name = (self._input.value or "").strip()
        if (name or self._required) and not _NAME.fullmatch(name):
            raise InvalidArgument(
                "Name must be lower-case letters, digits and inner hyphens, as in fix-login."
            )
        return name


class LabelsField:
    """Whose grants to use on a Drive that has permissions."""

    def __init__(self, *, shown: bool) -> None:
        self._input = field("As a Sandbox with labels", hint="team=backend")
        self._input.set_visibility(shown)

    @property
    def value(self) -> dict[str, str]:
        pairs = [each.partition("=") for each in (self._input.value or "").replace(",", " ").split()]
        if not all(sign for _, sign, _ in pairs):
            raise InvalidArgument("a label has no value; write them as team=backend")
        return {key: value for key, _, value in pairs}


def lines(label: str, value: str = "", *, hint: str = "") -> ui.textarea:
    made = ui.textarea(label, value=value, placeholder=hint)
    return made.props(f"{_FIELD} autogrow spellcheck=false").classes("code wide")


def choice(label: str, options: Sequence[str] | Mapping[str, str], value: str) -> ui.select:
    listed = dict(options) if isinstance(options, Mapping) else list(options)
    return ui.select(listed, label=label, value=value).props(f"{_FIELD} options-dense")


def facts(pairs: Mapping[str, str]) -> None:
    with box("dl"):
        for name, value in pairs.items():
            text("dt", name)
            text("dd", value)


def empty(heading: str, advice: str) -> None:
    with box("div", "empty"):
        text("strong", heading)
        text("p", advice)


@contextlib.contextmanager
def card(heading: str, about: str = "") -> Iterator[ui.element]:
    with named(box("section", "card"), heading) as made:
        text("h2", heading)
        if about:
            text("p", about, "about")
        yield made
