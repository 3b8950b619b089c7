"""Slots: a supervisor and a shell that wait in a container for one command, and the pipes to them.

The launcher starts both, so a command inherits the container's confinement, and the agent never enters the
container. supervisor.sh is the other end. Any process of the workspace can use the pipes, so what comes
through them is believed only about that workspace.
"""

import asyncio
import collections
import contextlib
import fcntl
import os
import pathlib
import re
import secrets
import signal
import time
from typing import Literal, get_args

import msgspec

from sandgate_agent.audit.record import command_denials
from sandgate_agent.node.containers import containers
from sandgate_agent.node.host import layout
from sandgate_agent.system import backoff, cgroups, descriptors

Pipe = Literal["script", "status", "stdin", "eof", "stdout", "stderr", "done"]

_PIPES: tuple[Pipe, ...] = get_args(Pipe)
# Every pipe's capacity counts against a limit of the kernel's, so only those that are in use get the usual.
_IDLE_PIPE_BYTES, _PIPE_BYTES = 4096, 64 << 10
_READY = re.compile(rb"ready (\d{1,9})\n")
_START_SECONDS = 15
_MAX_STARTING = 8
# A spare is started just after the command that used the last one, so that the two do not compete.
_REFILL_SECONDS = 0.005


class Slot(msgspec.Struct, frozen=True):
    """Where one slot's pipes and cgroup are. It is saved with its command, so its fields are a format."""

    name: str
    directory: str
    cgroup_path: str
    is_v1: bool

    @classmethod
    def of(cls, name: str, directory: pathlib.Path, container: cgroups.Cgroup) -> "Slot":
        path = container.path / f"{command_denials.CGROUP_PREFIX}{name}"
        return cls(name, str(directory), str(path), container.is_v1)

    @property
    def cgroup(self) -> cgroups.Cgroup:
        """It holds the command and all its descendants, but not the supervisor."""
        return cgroups.Cgroup(pathlib.Path(self.cgroup_path), self.is_v1)

    def path(self, pipe: Pipe) -> str:
        return f"{self.directory}/{self.name}.{pipe}"

    def open(self, pipe: Pipe, mode: int, *, capacity: int = _PIPE_BYTES) -> int:
        descriptor = os.open(self.path(pipe), mode | os.O_NONBLOCK | os.O_CLOEXEC)
        with contextlib.suppress(OSError):  # it works at any size
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, capacity)
        return descriptor

    def open_status(self) -> int:
        """It reads end of file once the supervisor has gone."""
        return self.open("status", os.O_RDONLY, capacity=_IDLE_PIPE_BYTES)

    def tell(self, pipe: Pipe, word: str) -> None:
        """Write a line, unless its reader has gone."""
        with contextlib.suppress(OSError):
            descriptor = self.open(pipe, os.O_WRONLY, capacity=_IDLE_PIPE_BYTES)
            try:
                os.write(descriptor, f"{word}\n".encode())
            finally:
                os.close(descriptor)

    def release(self) -> bool:
        """Dismiss the supervisor, and remove the pipes. Returns whether descendants still run."""
        self.tell("eof", "")
        has_descendants = not self.cgroup.remove()
        self.tell("done", "drain" if has_descendants else "exit")
        for pipe in _PIPES:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self.path(pipe))
        return has_descendants

    async def discard(self) -> None:
        """Get rid of a slot that was given no command."""
        # Its shell may not be in the cgroup yet.
        self.tell("script", "exit")
        await self.cgroup.kill()
        self.release()


class SlotPool:
    """Makes the slots of one container.

    It keeps spares, because moving a process into a cgroup takes longer than all the rest of a short command.
    """

    def __init__(self, directory: pathlib.Path, pod_uid: str, container: containers.Container) -> None:
        self.container = container
        self._directory, self._pod_uid = directory, pod_uid
        self._cgroup: cgroups.Cgroup | None = None
        self._spares: collections.deque[asyncio.Task[Slot | None]] = collections.deque()
        self._starting = asyncio.Semaphore(_MAX_STARTING)

    async def take(self) -> Slot:
        """Raises OSError if the container starts none."""
        while self._spares:
            if slot := await self._spares.popleft():
                if _is_waiting(slot):
                    return slot
                await slot.discard()
        return await self._make()

    def fill(self, spares: int) -> None:
        while len(self._spares) < spares:
            self._spares.append(asyncio.create_task(self._make_spare()))

    async def discard_spares(self) -> None:
        spares, self._spares = self._spares, collections.deque()
        for spare in spares:
            if slot := await spare:
                await slot.discard()

    def close(self) -> None:
        """For a container that has stopped."""
        while self._spares:
            self._spares.pop().cancel()

    async def discard_unused(self, names: set[str]) -> None:
        """Get rid of slots that an earlier agent made and did not use."""
        for name in names:
            await Slot.of(name, self._directory, await self._container_cgroup()).discard()

    async def _make_spare(self) -> Slot | None:
        await asyncio.sleep(_REFILL_SECONDS)
        try:
            return await self._make()
        except OSError:
            return None

    async def _make(self) -> Slot:
        async with self._starting:
            slot = Slot.of(secrets.token_hex(8), self._directory, await self._container_cgroup())
            try:
                inner_pid = await self._start_supervisor(slot)
                await asyncio.to_thread(self._move_into_cgroup, slot, inner_pid)
            except OSError:
                await slot.discard()
                raise
            return slot

    async def _start_supervisor(self, slot: Slot) -> int:
        """Returns the id of the slot's shell, as the container sees it."""
        with contextlib.ExitStack() as stack:

            def held(descriptor: int) -> int:
                stack.callback(os.close, descriptor)
                return descriptor

            pipes = {}
            for pipe in _PIPES:
                os.mkfifo(slot.path(pipe), 0o600)
                os.chown(slot.path(pipe), self.container.uid, self.container.gid)
                pipes[pipe] = held(slot.open(pipe, os.O_RDONLY, capacity=_IDLE_PIPE_BYTES))
            requests = held(os.open(self._directory / "requests", os.O_RDWR | os.O_NONBLOCK))
            os.write(requests, f"{slot.name}\n".encode())
            deadline, delay = time.monotonic() + _START_SECONDS, 0.0
            while time.monotonic() < deadline:
                delay = backoff.next_delay(delay, first=0.02, longest=0.5)
                # A shell can miss a signal that comes just as it starts to wait.
                containers.send_signal(self.container, signal.SIGUSR1)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(delay):
                        await descriptors.until_readable(pipes["status"])
                    if ready := _READY.fullmatch(os.read(pipes["status"], 64)):
                        return int(ready[1])
                    break
        raise OSError("its container started no process; it may be stopping, or out of memory or processes")

    def _move_into_cgroup(self, slot: Slot, inner_pid: int) -> None:
        assert self._cgroup is not None
        pid = containers.host_pid(self.container, inner_pid, among=self._cgroup.own_processes())
        if pid is None or pid == self.container.pid:
            raise OSError("something in its container ended the process that was to run the command")
        slot.cgroup.create_with(pid)

    async def _container_cgroup(self) -> cgroups.Cgroup:
        def find() -> cgroups.Cgroup:
            pod = cgroups.of_pod(layout.CGROUPS, self._pod_uid)
            if pod is None or (path := pod.child_with(self.container.pid)) is None:
                raise OSError("its container's cgroup was not found")
            return cgroups.Cgroup(path, pod.is_v1)

        self._cgroup = self._cgroup or await asyncio.to_thread(find)
        return self._cgroup


def names_in(directory: pathlib.Path) -> set[str]:
    """The slots that have pipes in this directory."""
    return {each.stem for each in directory.glob("*.*")}


def _is_waiting(slot: Slot) -> bool:
    """Whether a spare has survived whatever the workload has killed since it was made."""
    status = slot.open_status()
    try:
        os.read(status, 64)
    except BlockingIOError:
        return bool(slot.cgroup.own_processes())
    finally:
        os.close(status)
    return False
