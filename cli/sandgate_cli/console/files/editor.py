"""Editing one text file of a workspace."""

import posixpath
from collections.abc import Callable

from nicegui import ui
from nicegui.elements.codemirror.constants import SUPPORTED_LANGUAGES

from sandgate import AsyncFiles, Conflict, Error
from sandgate_cli.console.widgets import actions, parts
from sandgate_cli.output import text

MAX_BYTES = 1 << 20

_LANGUAGES: dict[str, SUPPORTED_LANGUAGES] = {
    ".css": "CSS",
    ".go": "Go",
    ".html": "HTML",
    ".js": "JavaScript",
    ".json": "JSON",
    ".md": "Markdown",
    ".py": "Python",
    ".rs": "Rust",
    ".sh": "Shell",
    ".toml": "TOML",
    ".ts": "TypeScript",
    ".yaml": "YAML",
    ".yml": "YAML",
}


def decode(content: bytes) -> tuple[str, str]:
    """The editor's text, and the line ending to save it with. It refuses what saving would alter."""
    if len(content) > MAX_BYTES:
        raise Error(f"the editor opens files of up to {text.size(MAX_BYTES)}; download this one")
    decoded = content.decode(errors="replace")
    if decoded.encode() != content or "\0" in decoded:
        raise Error("this is not UTF-8 text; download it")
    ending, lines = "\r\n" if "\r" in decoded else "\n", decoded.replace("\r\n", "\n")
    if "\r" in lines or lines.replace("\n", ending) != decoded:
        raise Error("this mixes kinds of line ending, which the editor would change; download it")
    return lines, ending


class Editor:
    def __init__(self, files: AsyncFiles, path: str, content: bytes, on_close: Callable[[], object]) -> None:
        self._files, self._path, self._on_close = files, path, on_close
        self._saved, self._ending = decode(content)
        # What the file held when it was last seen.
        self._known = content
        self._action = actions.Action()
        with parts.box("div", "line"):
            parts.text("h2", text.plain(path), "grow code")
            parts.button("Close", self._close)
            parts.button("Save", self._save, "main")
        self._action.show()
        language = _LANGUAGES.get(posixpath.splitext(path)[1])
        self._area = ui.codemirror(self._saved, language=language, keymap={"Mod-s": self._save})
        parts.text("p", "Ctrl-S saves. Escape and then Tab leaves the editor.", "faint")
        self._area.on_value_change(lambda: _warn_on_leaving(self._area.value != self._saved))
        ui.timer(0, self._match_theme, once=True)

    async def _match_theme(self) -> None:
        if await ui.run_javascript("Quasar.Dark.isActive", timeout=30):
            self._area.theme = "basicDark"

    async def _save(self) -> None:
        await self._action.run("Saving", self._write)

    async def _write(self) -> str:
        lines = self._area.value
        try:
            present = await self._files.read(self._path, limit=MAX_BYTES + 1)
        except FileNotFoundError:
            present = b""
        if present != self._known:
            self._known = present
            raise Conflict("the file has changed since you opened it; save again to overwrite that", code=409)
        await self._files.write(self._path, content := lines.replace("\n", self._ending).encode())
        self._saved, self._known = lines, content
        _warn_on_leaving(self._area.value != lines)
        return "Saved."

    async def _close(self) -> None:
        if self._area.value == self._saved or await actions.confirm(
            "Discard your changes?", f"{text.plain(self._path)} stays as it was last saved.", "Discard"
        ):
            _warn_on_leaving(False)
            self._on_close()


def _warn_on_leaving(is_unsaved: bool) -> None:
    ui.run_javascript(f"window.onbeforeunload = {'() => true' if is_unsaved else 'null'}")
