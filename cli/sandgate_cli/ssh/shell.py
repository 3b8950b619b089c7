"""A session channel: a shell, a command or SFTP."""

import contextlib
from collections.abc import Callable, Mapping

import asyncssh

from sandgate import names
from sandgate.client._network import session as sessions
from sandgate.client._network.session import Session
from sandgate.client._sandboxes import exec as kubernetes_exec
from sandgate.client._sandboxes.terminal import Terminal
from sandgate_cli.ssh.stream import Stream

# As with sshd, others are ignored. An image seldom has the locales that LANG and LC_ALL name.
_ACCEPTED = "COLORTERM", "GIT_PROTOCOL", "TZ"


class Shell(Stream, asyncssh.SSHServerSession[bytes]):
    channel: asyncssh.SSHServerChannel[bytes]

    def __init__(self, session: Session, on_start: Callable[["Shell"], object]) -> None:
        super().__init__()
        self._session, self._on_start = session, on_start
        self._terminal = Terminal(session)
        self._term: str | None = None

    @property
    def has_terminal(self) -> bool:
        return self._term is not None and not self.channel.get_subsystem()

    async def run(self, env: Mapping[str, str]) -> int:
        asked = self.channel.get_environment()
        env = {**{name: asked[name] for name in _ACCEPTED if name in asked}, **env}
        script = [] if (command := self.channel.get_command()) is None else [command]
        if self.has_terminal:
            env = {**env, "TERM": self._term or "dumb"}
            return await self._terminal.run(script, env, keys=self, show=lambda each: self.write(each.data))
        if self.channel.get_subsystem():
            return await self._sftp()
        execution = self._session.execution("shell", *script, input=self, env=env, label="ssh")
        async with contextlib.aclosing(execution.events()) as events:
            async for event in events:
                output = sessions.whole(event)
                await self.write(output.data, stderr=output.stream == "stderr")
        return sessions.exit_code(execution.status)

    async def _sftp(self) -> int:
        """By exec, since a command's streams go through the operator and the agent, at half the speed."""
        return await kubernetes_exec.run(
            self._session.sandbox,
            self._session.workspace,
            [names.SESSION_PROGRAM, "sftp"],
            input=self,
            on_output=lambda each: self.write(each.data, stderr=each.stream == "stderr"),
            sizes=None,
            wait=True,
            binary=True,
        )

    def pty_requested(
        self, term_type: str, term_size: tuple[int, int, int, int], term_modes: Mapping[int, int]
    ) -> bool:
        self._term = term_type
        self.terminal_size_changed(*term_size)
        return True

    def terminal_size_changed(self, width: int, height: int, pixwidth: int, pixheight: int) -> None:
        self._terminal.resize(width, height)

    def shell_requested(self) -> bool:
        return True

    def exec_requested(self, command: str) -> bool:
        return True

    def subsystem_requested(self, subsystem: str) -> bool:
        return subsystem == "sftp"

    def session_started(self) -> None:
        super().session_started()
        self._on_start(self)
