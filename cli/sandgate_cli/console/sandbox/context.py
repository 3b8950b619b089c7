"""The Sandbox that a page is about."""

from sandgate import AsyncSandbox
from sandgate.client._commands import entering
from sandgate.client._network.session import Session
from sandgate.client._text import Json
from sandgate_cli.console import state
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import live, parts


class Subject:
    def __init__(self, console: Console, item: Json) -> None:
        self.console, self._last = console, item
        self.name: str = item["metadata"]["name"]
        self.uid: str = item["metadata"]["uid"]

    @property
    def item(self) -> Json:
        """As it is now, or as it last was."""
        self._last = state.current(self.console.sandboxes, self._last) or self._last
        return self._last

    @property
    def box(self) -> AsyncSandbox:
        return self.console.sandbox(self.item)


class WorkspaceChoice:
    """It shows only where there is more than one."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self.field = parts.choice("Workspace", [""], "")
        live.follow(lambda: entering.workspaces(subject.item), self._offer)

    @property
    def name(self) -> str | None:
        return self.field.value or None

    @property
    def box(self) -> AsyncSandbox:
        return AsyncSandbox(self.session.sandbox, workspace=self.name)

    @property
    def session(self) -> Session:
        return Session(self._subject.console.resource(self._subject.item), self.name)

    def _offer(self, known: list[str]) -> None:
        if known:
            self.field.set_options(known, value=self.field.value if self.field.value in known else known[0])
        self.field.set_visibility(len(known) > 1)
