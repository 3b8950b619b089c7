"""The agent's end of a fork server (`system/forking.py`)."""

import asyncio
import socket
import sys
from collections.abc import Mapping, Sequence

from sandgate_agent.system import descriptors

_START_SECONDS = 60


class ForkServer:
    """Starts processes through a fork server, and starts that server if it is not running."""

    def __init__(
        self, module: str, *, inherited: Sequence[int] = (), env: Mapping[str, str] | None = None
    ) -> None:
        """The server, and so every child, holds the `inherited` descriptors."""
        self._module, self._inherited, self._env = module, inherited, env
        self._running: tuple[asyncio.subprocess.Process, socket.socket] | None = None
        self._lock = asyncio.Lock()

    async def prepare(self) -> socket.socket:
        """Start the server unless it is running. Returns the socket that leads to it."""
        async with self._lock:
            if self._running is None or self._running[0].returncode is not None:
                ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
                with theirs:
                    process = await asyncio.create_subprocess_exec(
                        *(sys.executable, "-m", self._module, str(theirs.fileno())),
                        pass_fds=[theirs.fileno(), *self._inherited],
                        env=self._env,
                    )
                ours.setblocking(False)
                self._running = process, ours
            return self._running[1]

    async def fork(self, packet: bytes, passed: Sequence[int]) -> tuple[socket.socket, int | None]:
        """Start a child with one end of a control socket, and then these descriptors.

        Returns the other end, and the child's pidfd. That is None if it has died already.
        """
        control, theirs = socket.socketpair()
        control.setblocking(False)
        try:
            async with asyncio.timeout(_START_SECONDS):
                with theirs:
                    requests = await self.prepare()
                    async with self._lock:
                        await descriptors.send(requests, packet, lambda: [theirs.fileno(), *passed])
                _, pidfds = await descriptors.receive(control, 1, 1)
        except BaseException:
            control.close()
            raise
        return control, pidfds[0] if pidfds else None

    async def stop(self) -> None:
        """Its children go on."""
        if self._running is not None:
            (process, requests), self._running = self._running, None
            requests.close()
            await process.wait()
