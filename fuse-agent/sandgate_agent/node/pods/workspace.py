"""One workspace's progress through the start order and through stopping, as its launcher asks."""

import asyncio
import contextlib
import pathlib
import signal
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping

from msgspec.structs import replace

from sandgate import assignment, checkpoints, moments, paths
from sandgate_agent.node.containers import containers, launcher, system_files
from sandgate_agent.node.pods import command_exits, pod_state, stopping

Restore = Callable[[containers.Container], Awaitable[checkpoints.Checkpoint | None]]

_REMINDER_SECONDS = 0.3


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
        self._ending: assignment.Ending | None = None
        self._grace_seconds = 0
        # These two belong to the present container.
        self._stop: stopping.Stop | None = None
        self._tasks: dict[str, asyncio.Task[None]] = {}

    @property
    def stopped(self) -> bool:
        """Whether every process in its container but the launcher has been ended."""
        return self._stop is not None and self._stop.has_begun_saving

    @property
    def is_waiting(self) -> bool:
        """Whether it has a container that may be started now."""
        # If the previous container asked to leave Restriction Mode, wait until that is done. Otherwise people
        # could be let in during this container's setup.
        leaving = self.state.restricted and self.state.report.leaving
        waits = self.state.container is not None and self.state.report.phase == "Waiting"
        return waits and not leaving and self._ending is None

    async def listen(self) -> None:
        try:
            if self.state.container is not None:
                self._follow(self.state.container)
            self._answer()  # a request that the previous agent left unanswered
            async for sender, word in self.channel.requests():
                await self._handle(sender, word)
        finally:
            self._unfollow()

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
        if container != self.state.container or self._ending is not None:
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
        self.state.saved_at_stop = False
        self._set_phase(*outcome)
        self._answer()

    def set_ending(self, ending: assignment.Ending, *, grace_seconds: int) -> None:
        self._ending, self._grace_seconds = ending, grace_seconds
        self._expect_ending()
        self._answer()

    def abandon(self) -> None:
        """Call this before the pod's directory is removed."""
        if self._stop is not None:
            self._stop.abandon()

    async def _handle(self, sender: str, word: str) -> None:
        if word == "leave":
            self.state.leaving = True
            self._report()
        elif word.startswith("exited:"):
            self.state.exits = self.state.exits.after(int(word.removeprefix("exited:")), now=time.time())
            self._spawn("exits", self._report_exits)
        else:
            self.state.pending_request = sender, word
            if word == "start" and sender != self.state.launcher_id:
                await self._find_container(sender)
            elif word.startswith(("running", "failed")) and self.state.report.phase == "SettingUp":
                self.state.is_set_up = word == "running"
                failure = f"/etc/sandbox.d/setup exited with status {word.removeprefix('failed:')}"
                self._set_phase(*(("Running", "") if self.state.is_set_up else ("Failed", failure)))
            self._answer()

    def _follow(self, container: containers.Container) -> None:
        self._unfollow()
        self._stop = stopping.Stop(
            container,
            processes=self._processes,
            checkpoint=self._checkpoint,
            on_attempt=self._on_last_checkpoint,
        )
        self._expect_ending()
        self._spawn("exits", self._report_exits)
        self._spawn("stop", lambda: self._report_stop(container))

    def _unfollow(self) -> None:
        if self._stop is not None:
            self._stop.cancel()
        while self._tasks:
            self._tasks.popitem()[1].cancel()

    def _spawn(self, name: str, work: Callable[[], Coroutine[None, None, None]]) -> None:
        if name in self._tasks:
            self._tasks[name].cancel()
        self._tasks[name] = asyncio.create_task(work())

    def _expect_ending(self) -> None:
        if self._stop is not None and self._ending is not None:
            has_files = self.state.prepared_container is not None
            self._stop.expect(self._ending, grace_seconds=self._grace_seconds, has_files=has_files)

    async def _report_exits(self) -> None:
        exits = self.state.exits
        crashing = exits.is_crashing(now=time.time())
        self._report(exits=exits.count, exit_code=exits.last_code, crashing=crashing)
        if crashing:
            await asyncio.sleep(command_exits.QUIET_SECONDS)
            self._report(crashing=False)

    async def _report_stop(self, container: containers.Container) -> None:
        await containers.until_stopped(container)
        self._report(stopped=True)

    def _on_last_checkpoint(self, fault: str | None) -> None:
        self.state.saved_at_stop = fault is None
        self._report(stop_fault=fault)

    async def _answer_when_saved(self, stop: stopping.Stop, sender: str) -> None:
        saving = stop.save()
        while stop.is_saving:
            # A launcher of the first release gives up after its grace period, but counts only silent seconds.
            self.channel.answer(sender, "wait", "")
            await asyncio.wait([saving], timeout=_REMINDER_SECONDS)
        self._answer()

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
            self.state.container, self.state.prepared_container = found, None
            starts = self.state.report.starts + 1
            self._report(phase="Waiting", message="", starts=starts, stopped=False, stop_fault=None)
            self._follow(found)
            self._on_container()
            if self._ending is not None:
                # The kubelet's signal may have come before the launcher could handle it.
                with contextlib.suppress(OSError):
                    containers.send_signal(found, signal.SIGTERM)

    def _set_phase(self, phase: assignment.Phase, message: str) -> None:
        self._report(phase=phase, message=message)

    def _report(self, **changes: object) -> None:
        leaving = self.state.leaving and self.state.may_leave
        before = self.state.report
        self.state.report = replace(before, leaving=leaving, restart=self.state.restart, **changes)
        if self.state.report != before or "phase" in changes or "stop_fault" in changes:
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
        elif word == "stopped" and self.state.prepared_container:
            answer = None if self._keeps_container(sender) else answer
        if answer is not None:
            self.state.pending_request = None
            self.channel.answer(sender, word, answer)

    def _keeps_container(self, sender: str) -> bool:
        """Whether the launcher has to wait for the last checkpoint. This begins it."""
        if (stop := self._stop) is None:
            return True  # `listen` is about to begin
        if stop.has_begun_saving and not stop.is_saving:
            return False
        self._spawn("save", lambda: self._answer_when_saved(stop, sender))
        return True
