"""One pod's commands: starting them, finding them, shutting people out, and forgetting old ones."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Coroutine, Mapping

import msgspec

from sandgate import assignment, changes, commands, entry
from sandgate.files import Failure
from sandgate_agent.node.commands import auditing, buffers, retention, saved_command, script, slots
from sandgate_agent.node.commands.command import Command
from sandgate_agent.node.commands.workspace_log import Part, WorkspaceLog
from sandgate_agent.node.containers import containers, launcher
from sandgate_agent.node.host.layout import PodLayout

logger = logging.getLogger(__name__)

# Takes the operation, the user and further fields. Raises OSError if the record cannot be written.
Audit = Callable[[str, str, auditing.Fields], None]

_SPARES, _IDLE_POD_SPARES = 2, 1
_TRIM_SECONDS = 0.2
_SHUT_OUT_SECONDS, _CLOSE_SECONDS = 10, 2


class CommandTable:
    """The commands and workspace logs of one pod. Its callers have checked who may enter."""

    def __init__(
        self, pod_uid: str, paths: PodLayout, *, audit: Audit, reachable_since: Callable[[], float | None]
    ) -> None:
        self.logs: dict[str, WorkspaceLog] = {}
        self._pod_uid, self._paths = pod_uid, paths
        self._audit, self._reachable_since = audit, reachable_since
        self._space = buffers.Space(paths.commands, limit=retention.TMPFS_BYTES, on_growth=self._trim_output)
        self._commands: dict[str, Command] = {}
        self._forgotten = retention.ForgottenIds(paths.commands / "forgotten")
        self._pools: dict[str, slots.SlotPool] = {}
        self._running = 0
        self._is_recovered = False
        self._next_trim = 0.0
        self._tasks: set[asyncio.Task[None]] = set()

    def is_supported(self, workspace: str) -> bool:
        """False if an agent of a release that had no commands made the workspace's launcher."""
        return self._channel(workspace).slots.exists()

    async def recover(
        self, running: Mapping[str, containers.Container | None], log_parts: Mapping[str, list[Part]]
    ) -> None:
        """Start keeping each workspace's log, and go on with whatever an earlier agent left."""
        if self._is_recovered:
            return
        if self._space.directory.exists():
            self._forgotten.load()
            for saved in await asyncio.to_thread(saved_command.load_all, self._space.directory):
                self._add(Command.recover(self._space, saved))
        self._is_recovered = True
        used = {each.saved.slot.name for each in self._commands.values()}
        for name in filter(self.is_supported, running):
            channel = self._channel(name)
            self.logs[name] = WorkspaceLog(name, self._space, channel.output, log_parts[name])
            self._spawn(self.logs[name].run())
            if (container := running[name]) and (unused := slots.names_in(channel.slots) - used):
                self._spawn(self._pool(name, container).discard_unused(unused))

    def prepare_idle(self, workspace: str, container: containers.Container) -> None:
        """Have a slot ready in an idle pod, so that the first command after a claim need not wait for one."""
        if self.is_supported(workspace):
            self._pool(workspace, container).fill(_IDLE_POD_SPARES)

    def find(self, command_id: str) -> Command | None:
        if (found := self._commands.get(command_id)) is None and command_id in self._forgotten:
            raise Failure(410, "Gone", f"command {command_id} has run, and is no longer kept; use a new id")
        return found

    @property
    def any_running(self) -> bool:
        return self._running > 0

    def listing(self, reader: entry.Attempt) -> commands.Listing:
        visible = (each for each in self._commands.values() if each.is_visible_to(reader))
        return commands.Listing(tuple(msgspec.structs.replace(each.status, denials=()) for each in visible))

    async def start(
        self,
        command_id: str,
        start: commands.Start,
        attempt: entry.Attempt,
        container: containers.Container,
        *,
        admitted_terms: Callable[[], assignment.Terms],
        mark: changes.Mark | None = None,
    ) -> Command:
        """Start a command, or return the one that a request with the same id has started meanwhile.

        `admitted_terms` returns the terms in force, and raises unless they still let this person in.
        """
        assert attempt.workspace is not None
        if self._running >= commands.MAX_RUNNING:
            message = f"{commands.MAX_RUNNING} commands are running in this pod; wait for one, or kill some"
            raise Failure(429, "TooManyRequests", message)
        pool = self._pool(attempt.workspace, container)
        self._running += 1
        try:
            slot = await pool.take()
        finally:
            self._running -= 1
        # Nothing is awaited from here on, so the terms cannot change before the command is in the table.
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(lambda: self._spawn(slot.discard()))
            if found := self.find(command_id):
                return found
            terms = admitted_terms()
            cwd = commands.working_directory(terms, attempt.workspace, start.cwd)
            shown_cwd = (
                commands.shown(commands.to_text(cwd)) if cwd else containers.working_directory(container)
            )
            status = commands.first_status(command_id, start, attempt, cwd=shown_cwd, now=time.time())
            saved = saved_command.SavedCommand(
                status=msgspec.structs.replace(status, mark=mark or msgspec.UNSET),
                person=attempt.person,
                audiences=(commands.audience_of(terms, attempt.workspace),),
                slot=slot,
                started=time.monotonic(),
                time_limit=start.time_limit,
                input_ended=not start.input_open,
            )
            made = Command.prepare(
                self._space, saved, script=script.render(start, cwd=cwd), given=start.input
            )
            on_failure.callback(made.remove)
            self._audit("run", attempt.person.name, auditing.of_start(saved.status, saved.audiences[0]))
            made.save()
            on_failure.pop_all()
        self._add(made)
        pool.fill(_SPARES)
        return made

    async def narrow(self, terms: assignment.Terms) -> None:
        """The first half of a change of terms: hide output, and kill the commands of those shut out."""
        sharing = terms.required_claim.sharing
        for name, log in self.logs.items():
            log.narrow(commands.log_audience_of(terms, name))
        for command in (each for each in self._commands.values() if not each.has_ended):
            saved = command.saved
            audiences = commands.narrowed(
                saved.audiences, commands.audience_of(terms, saved.status.workspace)
            )
            if audiences != saved.audiences:
                saved.audiences = audiences
                command.save()
        shut_out = [
            each
            for each in self._commands.values()
            if not sharing.admits(each.saved.person)
            and (not each.has_ended or each.saved.slot.cgroup.exists())
        ]
        if shut_out:
            # A killed process may stay in a system call for long, but runs no more of its own code.
            killing = [self._spawn(self.kill(each, "ShutOut")) for each in shut_out]
            await asyncio.wait(killing, timeout=_SHUT_OUT_SECONDS)

    def widen(self, terms: assignment.Terms) -> None:
        """The second half, once the secrets that these terms do not allow are gone."""
        for name, log in self.logs.items():
            log.widen(commands.log_audience_of(terms, name))

    async def kill(self, command: Command, ending: commands.Ending) -> None:
        await command.kill(ending)
        self._discard_spares(command)

    async def close(self) -> None:
        """For a pod that has gone. Its commands are given a moment to notice, so that each is audited."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await asyncio.gather(
                    *(each.kill("Lost") for each in self._commands.values() if not each.has_ended)
                )
        self.hand_over()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        while self.logs:
            self.logs.popitem()[1].close()

    def hand_over(self) -> None:
        """Stop all work. Running commands go on, for the next agent to find."""
        for pool in self._pools.values():
            pool.close()
        for task in self._tasks:
            task.cancel()

    def _add(self, command: Command) -> None:
        self._commands[command.id] = command
        if command.has_ended:
            # The last agent may have stopped before it released the slot, or in the middle of a kill.
            command.saved.slot.cgroup.thaw()
            if command.saved.slot.cgroup.exists():
                command.saved.slot.release()
        else:
            self._running += 1
            self._spawn(self._supervise(command))

    async def _supervise(self, command: Command) -> None:
        try:
            await command.supervise(reachable_since=self._reachable_since, on_ending=self._audit_ending)
        finally:
            self._running -= 1
        if command.saved.status.ending != "Exited":
            self._discard_spares(command)
        if len(self._commands) - self._running >= retention.MAX_ENDED + retention.ENDED_BATCH:
            self._forget_oldest()

    def _audit_ending(self, status: commands.Command) -> None:
        try:
            self._audit("exit", status.user, auditing.of_exit(status))
        except OSError as error:
            logger.error("Cannot audit that command %s of pod %s ended: %s", status.id, self._pod_uid, error)

    def _discard_spares(self, killed: Command) -> None:
        """A command could have made a spare's shell run something, which would then survive it."""
        if pool := self._pools.get(killed.saved.status.workspace):
            self._spawn(pool.discard_spares())

    def _to_give_up(self) -> list[Command]:
        now = time.monotonic()
        order = retention.order_to_give_up(
            retention.Ended(
                each.id,
                seconds_ago=now - each.saved.started - (each.saved.status.duration or 0),
                is_transient=each.saved.status.label in commands.TRANSIENT_LABELS,
                is_awaited=not (each.is_delivered or each.saved.status.detached),
            )
            for each in self._commands.values()
            if each.has_ended
        )
        return [self._commands[each] for each in order]

    def _forget_oldest(self) -> None:
        # One whose descendants still run stays, so that they can be killed.
        oldest = (each for each in self._to_give_up() if each.saved.slot.cgroup.remove())
        chosen = [each for _, each in zip(range(retention.ENDED_BATCH), oldest, strict=False)]
        self._forgotten.add(each.id for each in chosen)
        for each in chosen:
            self._commands.pop(each.id).remove()

    def _trim_output(self) -> None:
        if self._space.output_bytes <= retention.MAX_OUTPUT_BYTES or time.monotonic() < self._next_trim:
            return
        self._next_trim = time.monotonic() + _TRIM_SECONDS
        for each in self._to_give_up():
            if self._space.output_bytes <= retention.MAX_OUTPUT_BYTES - retention.OUTPUT_BATCH_BYTES:
                break
            each.drop_output()

    def _pool(self, workspace: str, container: containers.Container) -> slots.SlotPool:
        pool = self._pools.get(workspace)
        if pool is None or pool.container != container:
            if pool:
                self._spawn(pool.discard_spares())
            pool = self._pools[workspace] = slots.SlotPool(
                self._channel(workspace).slots, self._pod_uid, container
            )
        return pool

    def _channel(self, workspace: str) -> launcher.Channel:
        return launcher.Channel(self._paths.launcher(workspace))

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        def forget(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                logger.warning("A task for the commands of pod %s failed: %r", self._pod_uid, error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(forget)
        return task
