"""One workspace's progress through the start order and through stopping, as its launcher asks."""

import asyncio
import logging
import pathlib
import time
from collections.abc import Awaitable, Callable, Mapping

from sandgate import assignment, checkpoints, moments, paths
from sandgate_agent.drive.base import errors
from sandgate_agent.node.containers import containers, launcher, system_files
from sandgate_agent.node.pods import pod_state
from sandgate_agent.node.workers.worker_process import WorkerGone

logger = logging.getLogger(__name__)

Restore = Callable[[containers.Container], Awaitable[checkpoints.Checkpoint | None]]

_RETRY_SECONDS = 1


class Workspace:
    """Answers one workspace's launcher, and prepares each container that the runtime starts for it."""

    def __init__(
        self,
        channel: launcher.Channel,
        state: pod_state.WorkspaceState,
        *,
        processes: Callable[[], list[int]],
        on_container: Callable[[], None],
        on_progress: Callable[[], None],
        checkpoint: Callable[[], Awaitable[object]],
    ) -> None:
        self.channel, self.state = channel, state
        self._processes, self._on_container, self._on_progress = processes, on_container, on_progress
        self._checkpoint = checkpoint
        self._final_checkpoint: asyncio.Task[None] | None = None
        self._ending: assignment.Ending | None = None

    @property
    def stopped(self) -> bool:
        """Whether its launcher has ended every other process in the container."""
        return self._final_checkpoint is not None

    @property
    def is_waiting(self) -> bool:
        """Whether it has a container that may be started now."""
        # If the previous container asked to leave Restriction Mode, wait until that is done. Otherwise people
        # could be let in during this container's setup.
        leaving = self.state.restricted and self.state.report.leaving
        return self.state.container is not None and self.state.report.phase == "Waiting" and not leaving

    async def listen(self) -> None:
        self._answer()  # a request that the previous agent left unanswered
        async for sender, word in self.channel.requests():
            if word == "leave":
                self.state.leaving = True
                self._set_phase(self.state.report.phase, self.state.report.message)
                continue
            self.state.pending_request = sender, word
            if word == "start" and sender != self.state.launcher_id:
                await self._find_container(sender)
            elif word == "stopped" and self._final_checkpoint is None and self.state.prepared_container:
                self._final_checkpoint = asyncio.create_task(
                    self._take_final_checkpoint(self.state.prepared_container)
                )
                self._final_checkpoint.add_done_callback(lambda _: self._answer())
            elif word.startswith(("running", "failed")) and self.state.report.phase == "SettingUp":
                self.state.is_set_up = word == "running"
                failure = f"/etc/sandbox.d/setup exited with status {word.removeprefix('failed:')}"
                self._set_phase(*(("Running", "") if self.state.is_set_up else ("Failed", failure)))
            self._answer()

    def configure(self, spec: assignment.Workspace, *, grace_seconds: int) -> None:
        self.channel.configure(spec, grace_seconds=grace_seconds)
        self.state.may_leave, self.state.restricted = spec.lifetime == "STARTUP", spec.restricted

    async def start(
        self, spec: assignment.Workspace, *, restore: Restore, volumes: Mapping[str, pathlib.Path]
    ) -> None:
        """Restore the container's files, write its system files, and let its launcher go on.

        Call this once the mounts are in place, while the workspace `is_waiting`.
        """
        container = self.state.container
        assert container is not None
        restored = await restore(container)
        files = (*spec.files, launcher.SANDGATE_COMMAND) if self.state.may_leave else spec.files
        outcome: tuple[assignment.Phase, str] = "SettingUp", ""
        try:
            if files:
                await asyncio.to_thread(system_files.write, container, files, volumes=volumes)
        except OSError as error:
            outcome = "Failed", str(error)
        if container != self.state.container:
            return
        if self.state.has_run:
            self.state.restart = (
                f"Its container stopped at {moments.text(time.time())}, and started again from "
                + (f"the checkpoint of {moments.text(restored.taken)}." if restored else "its image.")
            )
        self.state.is_set_up = restored is not None and restored.workspaces[spec.name].set_up
        mounted = any(paths.contains(path, containers.SCRIPTS) for path in volumes)
        if not (container.has_scripts or restored or files or mounted):
            # There cannot be a setup script, so a claim need not wait for the launcher to report.
            self.state.is_set_up, outcome = True, ("Running", "")
        self.channel.set_flag(
            "skip-setup", self.state.is_set_up or (spec.lifetime is not None and not spec.restricted)
        )
        self.state.prepared_container, self.state.has_run = container, True
        self._set_phase(*outcome)
        self._answer()

    def set_ending(self, ending: assignment.Ending) -> None:
        self._ending = ending
        self._answer()

    async def _take_final_checkpoint(self, container: containers.Container) -> None:
        """Try to take a checkpoint until that works, or until the kubelet kills the container."""
        while containers.is_alive(container):
            try:
                await self._checkpoint()
                return
            except (errors.DriveError, OSError, WorkerGone) as error:
                logger.warning("A stopping container cannot be checkpointed: %s", error)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _find_container(self, sender: str) -> None:
        # Hold the request back until the container is known, or it could get an answer that was meant for the
        # previous container.
        request, self.state.pending_request = self.state.pending_request, None
        found = await asyncio.to_thread(lambda: containers.find(self._processes(), self.channel.directory))
        if found is None:
            if self.state.container is None:
                self._set_phase(
                    "Waiting", "the agent cannot see its container; is the runtime a supported one?"
                )
            return
        self.state.pending_request, self.state.launcher_id = request, sender
        if found != self.state.container:
            self.state.changed_image |= (
                self.state.container is not None and self.state.container.root.lower != found.root.lower
            )
            self.state.container, self.state.prepared_container, self._final_checkpoint = found, None, None
            self._set_phase("Waiting", "")
            self._on_container()

    def _set_phase(self, phase: assignment.Phase, message: str) -> None:
        self.state.report = assignment.WorkspaceReport(
            phase=phase,
            message=message,
            leaving=self.state.leaving and self.state.may_leave,
            restart=self.state.restart,
        )
        self._on_progress()

    def _answer(self) -> None:
        """Answer the launcher's pending request, if the answer is known yet."""
        if self.state.pending_request is None:
            return
        sender, word = self.state.pending_request
        answer: str | None = "noted"
        if word == "stop":
            answer = self._ending
        elif word == "start":
            answer = {"Waiting": None, "Failed": self.state.report.message}.get(self.state.report.phase, "go")
        elif word == "stopped" and self._final_checkpoint and not self._final_checkpoint.done():
            answer = None
        if answer is not None:
            self.state.pending_request = None
            self.channel.answer(sender, word, answer)
