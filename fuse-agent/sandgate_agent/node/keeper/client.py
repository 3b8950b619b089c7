"""The agent's end of the keeper's socket."""

import asyncio
import contextlib
import functools
import logging
import os
import pathlib
import socket
from collections.abc import Callable, Sequence

from sandgate_agent.node.keeper import wire
from sandgate_agent.system import descriptors

logger = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.25
_HANDSHAKE_SECONDS = 60


class KeeperClient:
    """Holds the descriptors that keep each pod's mounts alive, and sees that the keeper has copies."""

    def __init__(self, path: pathlib.Path, *, on_change: Callable[[], None]) -> None:
        # Whether the mounts would outlive this agent.
        self.keeper_has_all = False
        self._path, self._on_change = path, on_change
        self._held: dict[str, Sequence[int]] = {}
        self._unsent: set[str] = set()
        self._connection: socket.socket | None = None
        self._leaving = False
        self._has_work, self._may_go = asyncio.Event(), asyncio.Event()

    async def inherit(self) -> dict[str, Sequence[int]]:
        """The descriptors that the keeper has from the previous agent, by pod.

        Call this once, before `run`.
        """
        with contextlib.suppress(OSError):
            self._connection = await self._connect(self._held)
        return dict(self._held)

    def hold(self, pod_uid: str, fds: Sequence[int]) -> None:
        self._held[pod_uid] = fds
        self._queue(pod_uid)

    def drop(self, pod_uid: str) -> None:
        """Close a pod's descriptors, here and in the keeper."""
        _close(self._held.pop(pod_uid, ()))
        self._queue(pod_uid)

    async def hand_over(self) -> None:
        """Returns once a keeper has everything and will wait for the next agent, or when time is up."""
        self._leaving = True
        self._has_work.set()
        try:
            if self._held:
                await asyncio.wait_for(self._may_go.wait(), wire.LINGER_SECONDS)
        except TimeoutError:
            logger.error("No keeper came: the mounts of %d pods end with this agent", len(self._held))

    async def run(self) -> None:
        """Stay connected to the keeper, and resend everything after each reconnection."""
        while True:
            theirs: dict[str, Sequence[int]] = {}
            try:
                with self._connection or await self._connect(theirs) as connection:
                    self._unsent = {*self._held, *theirs, *self._unsent}
                    while theirs:
                        _close(theirs.popitem()[1])
                    async with asyncio.TaskGroup() as group:
                        group.create_task(self._send_loop(connection))
                        group.create_task(self._receive_loop(connection))
            except* OSError:
                for fds in theirs.values():
                    _close(fds)
            self._connection = None
            self._set_keeper_has_all(False)
            await asyncio.sleep(_RECONNECT_SECONDS)

    async def _connect(self, theirs: dict[str, Sequence[int]]) -> socket.socket:
        """Connect, and add the descriptors that the keeper has to `theirs`."""
        with contextlib.ExitStack() as on_failure:
            connection = on_failure.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            connection.setblocking(False)
            # Connect by way of the directory's descriptor, because a socket's path must fit in 107 bytes.
            directory = os.open(self._path.parent, os.O_PATH)
            try:
                connection.connect(f"/proc/self/fd/{directory}/{self._path.name}")
            finally:
                os.close(directory)
            async with asyncio.timeout(_HANDSHAKE_SECONDS):
                while (message := await _receive(connection))[0] != wire.WHOLE:
                    if message[0] == wire.HOLD:
                        theirs[message[1]] = message[2]
            on_failure.pop_all()
        return connection

    async def _send_loop(self, connection: socket.socket) -> None:
        asked_to_leave = False
        while True:
            self._has_work.clear()
            if self._unsent:
                uid = self._unsent.pop()
                word = wire.HOLD if uid in self._held else wire.DROP
                await descriptors.send(
                    connection, word + b" " + uid.encode(), functools.partial(self._descriptors_of, uid)
                )
            elif not self.keeper_has_all:
                await descriptors.send(connection, wire.WHOLE)
                self._set_keeper_has_all(True)
            elif self._leaving and not asked_to_leave:
                await descriptors.send(connection, wire.LEAVING)
                asked_to_leave = True
            else:
                await self._has_work.wait()

    async def _receive_loop(self, connection: socket.socket) -> None:
        while True:
            if (await _receive(connection))[0] == wire.GO:
                self._may_go.set()

    def _descriptors_of(self, pod_uid: str) -> Sequence[int]:
        return self._held.get(pod_uid, ())

    def _queue(self, pod_uid: str) -> None:
        self._unsent.add(pod_uid)
        self._has_work.set()

    def _set_keeper_has_all(self, has_all: bool) -> None:
        if has_all != self.keeper_has_all:
            self.keeper_has_all = has_all
            logger.info("The keeper %s", "holds every mount" if has_all else "has gone")
            self._on_change()


async def _receive(connection: socket.socket) -> tuple[bytes, str, list[int]]:
    packet, fds = await descriptors.receive(connection, wire.PACKET_BYTES, wire.MAX_DESCRIPTORS)
    if not packet:
        raise ConnectionResetError
    word, _, pod_uid = packet.partition(b" ")
    return word, pod_uid.decode(), fds


def _close(fds: Sequence[int]) -> None:
    for descriptor in fds:
        os.close(descriptor)
