"""Starting workers: the agent's end of `fork_server`."""

import asyncio
import contextlib
import os
import socket
import sys
from collections.abc import Callable, Sequence

from sandgate_agent.node.workers.worker_process import Worker, WorkerGone
from sandgate_agent.system import descriptors

_FORK_SERVER = "sandgate_agent.node.workers.fork_server"
_START_SECONDS = 60


class Spawner:
    """Starts workers through the fork server, and restarts that server if it has died."""

    def __init__(self, inherited: Sequence[int] = ()) -> None:
        """The fork server, and so every worker, holds the `inherited` descriptors."""
        self._inherited = inherited
        self._fork_server: tuple[asyncio.subprocess.Process, socket.socket] | None = None
        self._lock = asyncio.Lock()

    async def prepare(self) -> socket.socket:
        """Start the fork server unless it is running. Returns the socket that leads to it."""
        async with self._lock:
            if self._fork_server is None or self._fork_server[0].returncode is not None:
                ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
                with theirs:
                    process = await asyncio.create_subprocess_exec(
                        *(sys.executable, "-m", _FORK_SERVER, str(theirs.fileno())),
                        pass_fds=[theirs.fileno(), *self._inherited],
                    )
                ours.setblocking(False)
                self._fork_server = process, ours
            return self._fork_server[1]

    async def start(
        self, connection: int, resume_log: int, *, idmap: bool, on_status: Callable[[], None]
    ) -> Worker:
        with contextlib.ExitStack() as on_failure:
            control, their_control = map(on_failure.enter_context, socket.socketpair())
            pair = socket.socketpair(type=socket.SOCK_SEQPACKET)
            file_api_socket, their_file_api_socket = map(on_failure.enter_context, pair)
            control.setblocking(False)
            file_api_socket.setblocking(False)
            fds = connection, their_control.fileno(), their_file_api_socket.fileno(), resume_log
            async with asyncio.timeout(_START_SECONDS):
                requests = await self.prepare()
                async with self._lock:
                    await descriptors.send(requests, bytes([idmap]), lambda: fds)
                their_control.close()
                their_file_api_socket.close()
                _, pidfds = await descriptors.receive(control, 1, 1)
            if not pidfds:
                raise WorkerGone
            on_failure.callback(os.close, pidfds[0])
            streams = await asyncio.open_unix_connection(sock=control)
            on_failure.pop_all()
        return Worker(pidfds[0], streams, file_api_socket, on_status)
