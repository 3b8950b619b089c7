"""A workspace's files, under its path rules."""

import asyncio
import contextlib
import posixpath

from nicegui import events, ui

from sandgate import InvalidArgument
from sandgate.client._files.errors import as_builtin
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client._text import to_bytes
from sandgate_cli.console.files import editor
from sandgate_cli.console.files.browser import Browser
from sandgate_cli.console.files.trees import WorkspaceTree
from sandgate_cli.console.sandbox.context import Subject, WorkspaceChoice
from sandgate_cli.console.widgets import actions, parts
from sandgate_cli.output import text


class Tab:
    def __init__(self, subject: Subject) -> None:
        self._subject, self._trees = subject, dict[str | None, WorkspaceTree]()
        with parts.box("div", "stack") as self._listing:
            self._uploading, self._turns = actions.Action().show(), asyncio.Lock()
            self._browser = Browser(self._tree, _start(subject), on_file=self._edit, tools=self._tools)
        self._editing = parts.box("div", "stack")

    def _tools(self) -> None:
        self._workspace = WorkspaceChoice(self._subject)
        self._workspace.field.on_value_change(lambda: self._browser.restart())
        parts.button("New file", self._create)
        self._picker = ui.upload(multiple=True, auto_upload=True, on_multi_upload=self._upload)
        self._picker.classes("hidden")
        parts.button("Upload").on("click", js_handler=f"() => runMethod({self._picker.id}, 'pickFiles', [])")

    def _tree(self) -> WorkspaceTree:
        session = self._workspace.session
        return self._trees.setdefault(
            session.workspace, WorkspaceTree(Workspace(session.sandbox, session.workspace))
        )

    async def _edit(self, path: str) -> None:
        files = self._tree().files
        content = await files.read(path, limit=editor.MAX_BYTES + 1)
        with self._editing:
            editor.Editor(files, path, content, self._stop_editing)
        self._listing.set_visibility(False)

    def _stop_editing(self) -> None:
        self._editing.clear()
        self._listing.set_visibility(True)
        with self._listing:
            ui.timer(0, self._browser.reload, once=True)

    def _create(self) -> None:
        async def work() -> None:
            if not (name.value or "").strip():
                raise InvalidArgument("Name is empty; give one such as notes.md")
            if await self._exists(path := posixpath.join(self._browser.path, name.value)):
                raise InvalidArgument(f"{name.value} exists already; choose another name")
            await self._tree().files.write(path, b"")
            await self._edit(path)

        with actions.dialog("New file", "Create", "Creating", work):
            name = parts.field("Name").props("autofocus")

    async def _upload(self, event: events.MultiUploadEventArguments) -> None:
        folder, tree = self._browser.path, self._tree()

        async def work() -> str:
            sent = 0
            try:
                for each in event.files:
                    path = posixpath.join(folder, each.name)
                    if await self._exists(path) and not await actions.confirm(
                        f"Replace {text.plain(each.name)}?", "What it holds now is lost.", "Replace"
                    ):
                        continue
                    self._uploading.outcome = actions.Outcome(f"Uploading {text.plain(each.name)}")
                    with as_builtin():
                        await tree.workspace.write(to_bytes(path, "the path"), each.iterate())
                    sent += 1
            finally:
                if sent:
                    await self._browser.reload()
            return f"Uploaded {text.count(sent, 'file')}."

        self._picker.reset()
        async with self._turns:
            await self._uploading.run("Uploading", work)

    async def _exists(self, path: str) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return bool(await self._tree().files.stat(path))
        return False


def _start(subject: Subject) -> str:
    spec = subject.item["spec"]
    template = subject.console.templates.items.get(spec.get("template", ""), {}).get("spec", {})
    paths = [each["mountPoint"] for each in spec.get("mounts", ())]
    paths += [each["mountPath"] for each in template.get("volumeMounts", ())]
    return str(paths[0]) if paths else "/"
