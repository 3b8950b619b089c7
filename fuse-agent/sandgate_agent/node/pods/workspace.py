"""One workspace's way through the start order, and out again."""

import asyncio
import logging
import pathlib
import time
from collections.abc import Awaitable, Callable, Mapping

from sandgate import assignment, checkpoints, moments, paths
from sandgate_agent.drive.base import errors
from sandgate_agent.node.containers import containers, launcher
from sandgate_agent.node.pods import pod_state
from sandgate_agent.node.workers.worker_process import WorkerGone

logger = logging.getLogger(__name__)

Restore = Callable[[containers.Container], Awaitable[checkpoints.Checkpoint | None]]

_RETRY_SECONDS = 1


class Workspace:
    def __init__(
        self,
        channel: launcher.Channel,
        state: pod_state.Workspace,
        *,
        processes: Callable[[], list[int]],
        on_container: Callable[[], None],
        on_progress: Callable[[], None],
        checkpoint: Callable[[], Awaitable[object]],
    ) -> None:
        self.channel, self.state = channel, state
        self._processes, self._on_container, self._on_progress = processes, on_container, on_progress
        self._checkpoint = checkpoint
        self._saving: asyncio.Task[None] | None = None
        self._ending: assignment.Ending | None = None

    @property
    def stopped(self) -> bool:
        """Its launcher has ended all else in the container."""
        return self._saving is not None

    @property
    def is_waiting(self) -> bool:
        # If its predecessor asked to leave, the door could open in the middle of this one's setup.
        leaving = self.state.restricted and self.state.report.leaving
        return self.state.container is not None and self.state.report.phase == "Waiting" and not leaving

    async def listen(self) -> None:
        self._answer()  # what the last agent did not get to
        async for sender, word in self.channel.requests():
            if word == "leave":
                self.state.leaving = True
                self._progress(self.state.report.phase, self.state.report.message)
                continue
            self.state.pending = sender, word
            if word == "start" and sender != self.state.launcher:
                await self._look_for_container(sender)
            elif word == "stopped" and self._saving is None and self.state.prepared:
                self._saving = asyncio.create_task(self._save(self.state.prepared))
                self._saving.add_done_callback(lambda _: self._answer())
            elif word.startswith(("running", "failed")) and self.state.report.phase == "SettingUp":
                self.state.is_set_up = word == "running"
                failure = f"/etc/sandbox.d/setup exited with status {word.removeprefix('failed:')}"
                self._progress(*(("Running", "") if self.state.is_set_up else ("Failed", failure)))
            self._answer()

    def describe(self, terms: assignment.Workspace, *, grace_seconds: int) -> None:
        self.channel.describe(terms, grace_seconds=grace_seconds)
        self.state.may_leave, self.state.restricted = terms.lifetime == "STARTUP", terms.restricted

    async def start(
        self, terms: assignment.Workspace, *, restore: Restore, volumes: Mapping[str, pathlib.Path]
    ) -> None:
        """Call once the mounts are bound, while it `is_waiting`."""
        container = self.state.container
        assert container is not None
        restored = await restore(container)
        files = (*terms.files, launcher.COMMAND) if self.state.may_leave else terms.files
        outcome: tuple[assignment.Phase, str] = "SettingUp", ""
        try:
            if files:
                await asyncio.to_thread(containers.write_files, container, files, volumes=volumes)
        except OSError as error:
            outcome = "Failed", str(error)
        if container != self.state.container:
            return
        if self.state.has_run:
            self.state.restart = (
                f"Its container stopped at {moments.text(time.time())}, and started again from "
                + (f"the checkpoint of {moments.text(restored.taken)}." if restored else "its image.")
            )
        self.state.is_set_up = restored is not None and restored.workspaces[terms.name].set_up
        mounted = any(paths.contains(path, containers.SCRIPTS) for path in volumes)
        if not (container.has_scripts or restored or files or mounted):
            # There can be no setup to wait for, which spares a claim the launcher's answer.
            self.state.is_set_up, outcome = True, ("Running", "")
        self.channel.mark(
            "skip-setup", self.state.is_set_up or (terms.lifetime is not None and not terms.restricted)
        )
        self.state.prepared, self.state.has_run = container, True
        self._progress(*outcome)
        self._answer()

    def end(self, ending: assignment.Ending) -> None:
        self._ending = ending
        self._answer()

    async def _save(self, container: containers.Container) -> None:
        """Until it works, or the kubelet's patience ends."""
        while containers.is_alive(container):
            try:
                await self._checkpoint()
                return
            except (errors.DriveError, OSError, WorkerGone) as error:
                logger.warning("A stopping container cannot be checkpointed: %s", error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _look_for_container(self, sender: str) -> None:
        # Until the container is known, an answer could be one that was meant for its predecessor.
        asked, self.state.pending = self.state.pending, None
        found = await asyncio.to_thread(lambda: containers.find(self._processes(), self.channel.directory))
        if found is None:
            if self.state.container is None:
                self._progress(
                    "Waiting", "the agent cannot see its container; is the runtime a supported one?"
                )
            return
        self.state.pending, self.state.launcher = asked, sender
        if found != self.state.container:
            self.state.changed_image |= (
                self.state.container is not None and self.state.container.root.lower != found.root.lower
            )
            self.state.container, self.state.prepared, self._saving = found, None, None
            self._progress("Waiting", "")
            self._on_container()

    def _progress(self, phase: assignment.Phase, message: str) -> None:
        self.state.report = assignment.WorkspaceReport(
            phase=phase,
            message=message,
            leaving=self.state.leaving and self.state.may_leave,
            restart=self.state.restart,
        )
        self._on_progress()

    def _answer(self) -> None:
        if self.state.pending is None:
            return
        sender, word = self.state.pending
        answer: str | None = "noted"
        if word == "stop":
            answer = self._ending
        elif word == "start":
            answer = {"Waiting": None, "Failed": self.state.report.message}.get(self.state.report.phase, "go")
        elif word == "stopped" and self._saving and not self._saving.done():
            answer = None
        if answer is not None:
            self.state.pending = None
            self.channel.answer(sender, word, answer)
