"""The descriptors that keep each pod's mounts alive, and seeing that the keeper has them too."""

import asyncio
import contextlib
import functools
import logging
import os
import pathlib
import socket
from collections.abc import Callable, Sequence

from sandgate_agent.node import keeper
from sandgate_agent.system import descriptors as packets

logger = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.25
_GREETING_SECONDS = 60


class Custody:
    def __init__(self, path: pathlib.Path, *, on_change: Callable[[], None]) -> None:
        # Whether the mounts would outlive this agent.
        self.is_shared = False
        self._path, self._on_change = path, on_change
        self._held: dict[str, Sequence[int]] = {}
        self._untold: set[str] = set()
        self._line: socket.socket | None = None
        self._leaving = False
        self._stirred, self._may_go = asyncio.Event(), asyncio.Event()

    async def inherit(self) -> dict[str, Sequence[int]]:
        """What the keeper has from the last agent, by pod. Call once, before `run`."""
        with contextlib.suppress(OSError):
            self._line = await self._connect(self._held)
        return dict(self._held)

    def hold(self, pod_uid: str, descriptors: Sequence[int]) -> None:
        self._held[pod_uid] = descriptors
        self._tell(pod_uid)

    def drop(self, pod_uid: str) -> None:
        """Close them, here and in the keeper."""
        _close(self._held.pop(pod_uid, ()))
        self._tell(pod_uid)

    async def hand_over(self) -> None:
        """Returns once a keeper has everything and will wait for the next agent, or when time is up."""
        self._leaving = True
        self._stirred.set()
        try:
            if self._held:
                await asyncio.wait_for(self._may_go.wait(), keeper.LINGER_SECONDS)
        except TimeoutError:
            logger.error("No keeper came: the mounts of %d pods end with this agent", len(self._held))

    async def run(self) -> None:
        while True:
            theirs: dict[str, Sequence[int]] = {}
            try:
                with self._line or await self._connect(theirs) as line:
                    self._untold = {*self._held, *theirs, *self._untold}
                    while theirs:
                        _close(theirs.popitem()[1])
                    async with asyncio.TaskGroup() as group:
                        group.create_task(self._speak(line))
                        group.create_task(self._listen(line))
            except* OSError:
                for descriptors in theirs.values():
                    _close(descriptors)
            self._line = None
            self._set_shared(False)
            await asyncio.sleep(_RECONNECT_SECONDS)

    async def _connect(self, theirs: dict[str, Sequence[int]]) -> socket.socket:
        with contextlib.ExitStack() as unless_greeted:
            line = unless_greeted.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            line.setblocking(False)
            # By way of the directory, since a socket's whole path must fit into 107 bytes.
            directory = os.open(self._path.parent, os.O_PATH)
            try:
                line.connect(f"/proc/self/fd/{directory}/{self._path.name}")
            finally:
                os.close(directory)
            async with asyncio.timeout(_GREETING_SECONDS):
                while (said := await _hear(line))[0] != keeper.WHOLE:
                    if said[0] == keeper.HOLD:
                        theirs[said[1]] = said[2]
            unless_greeted.pop_all()
        return line

    async def _speak(self, line: socket.socket) -> None:
        asked_to_leave = False
        while True:
            self._stirred.clear()
            if self._untold:
                uid = self._untold.pop()
                word = keeper.HOLD if uid in self._held else keeper.DROP
                await packets.send(line, word + b" " + uid.encode(), functools.partial(self._of, uid))
            elif not self.is_shared:
                await packets.send(line, keeper.WHOLE)
                self._set_shared(True)
            elif self._leaving and not asked_to_leave:
                await packets.send(line, keeper.LEAVING)
                asked_to_leave = True
            else:
                await self._stirred.wait()

    async def _listen(self, line: socket.socket) -> None:
        while True:
            if (await _hear(line))[0] == keeper.GO:
                self._may_go.set()

    def _of(self, pod_uid: str) -> Sequence[int]:
        return self._held.get(pod_uid, ())

    def _tell(self, pod_uid: str) -> None:
        self._untold.add(pod_uid)
        self._stirred.set()

    def _set_shared(self, shared: bool) -> None:
        if shared != self.is_shared:
            self.is_shared = shared
            logger.info("The keeper %s", "holds every mount" if shared else "has gone")
            self._on_change()


async def _hear(line: socket.socket) -> tuple[bytes, str, list[int]]:
    packet, descriptors = await packets.receive(line, keeper.PACKET_BYTES, keeper.MAX_DESCRIPTORS)
    if not packet:
        raise ConnectionResetError
    word, _, pod_uid = packet.partition(b" ")
    return word, pod_uid.decode(), descriptors


def _close(descriptors: Sequence[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)
