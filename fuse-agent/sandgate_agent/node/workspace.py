"""One workspace's way through the start order."""

import asyncio
import pathlib
from collections.abc import Callable, Mapping

from sandgate import assignment
from sandgate_agent.node import containers, launcher


class Workspace:
    def __init__(
        self,
        channel: launcher.Channel,
        *,
        processes: Callable[[], list[int]],
        on_container: Callable[[], None],
        on_progress: Callable[[], None],
    ) -> None:
        self.channel = channel
        self.container: containers.Container | None = None
        self.report = assignment.WorkspaceReport()
        self._processes, self._on_container, self._on_progress = processes, on_container, on_progress
        self._ending: assignment.Ending | None = None
        self._leaving = self._may_leave = False
        self._pending: tuple[str, str] | None = None

    async def listen(self) -> None:
        async for sender, word in self.channel.requests():
            if word == "leave":
                self._leaving = True
                self._progress(self.report.phase, self.report.message)
                continue
            self._pending = sender, word
            if word == "start":
                await self._look_for_container()
            elif word != "stop" and self.report.phase == "SettingUp":
                failure = f"/etc/sandbox.d/setup exited with status {word.removeprefix('failed:')}"
                self._progress(*(("Running", "") if word == "running" else ("Failed", failure)))
            self._answer()

    async def start(self, terms: assignment.Workspace, *, volumes: Mapping[str, pathlib.Path]) -> None:
        """Call once the mounts are bound. Writes the system files, once for each container."""
        self.channel.describe(terms)
        self._may_leave = terms.lifetime == "STARTUP"
        container = self.container
        if container is None or self.report.phase != "Waiting":
            return
        if terms.restricted and self.report.leaving:
            # Its predecessor asked to leave, so the door could open in the middle of this one's setup.
            return
        files = (*terms.files, launcher.COMMAND) if self._may_leave else terms.files
        outcome: tuple[assignment.Phase, str] = "SettingUp", ""
        try:
            await asyncio.to_thread(containers.write_files, container, files, volumes=volumes)
        except OSError as error:
            outcome = "Failed", str(error)
        if container == self.container:
            self._progress(*outcome)
            self._answer()

    def end(self, ending: assignment.Ending) -> None:
        self._ending = ending
        self._answer()

    async def _look_for_container(self) -> None:
        # Until the container is known, an answer could be one that was meant for its predecessor.
        asked, self._pending = self._pending, None
        found = await asyncio.to_thread(lambda: containers.find(self._processes(), self.channel.directory))
        if found is None:
            if self.container is None:
                self._progress(
                    "Waiting", "the agent cannot see its container; is the runtime a supported one?"
                )
            return
        self._pending = asked
        if found != self.container:
            self.container = found
            self._progress("Waiting", "")
            self._on_container()

    def _progress(self, phase: assignment.Phase, message: str) -> None:
        self.report = assignment.WorkspaceReport(
            phase=phase, message=message, leaving=self._leaving and self._may_leave
        )
        self._on_progress()

    def _answer(self) -> None:
        if self._pending is None:
            return
        sender, word = self._pending
        answer: str | None = "noted"
        if word == "stop":
            answer = self._ending
        elif word == "start":
            answer = {"Waiting": None, "Failed": self.report.message}.get(self.report.phase, "go")
        if answer is not None:
            self._pending = None
            self.channel.answer(sender, word, answer)
