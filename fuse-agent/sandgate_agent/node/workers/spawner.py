"""Starting workers."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable, Sequence

from sandgate_agent.node.workers.forks import ForkServer
from sandgate_agent.node.workers.worker_process import Worker, WorkerGone
from sandgate_agent.protocol import messages


class Spawner(ForkServer):
    def __init__(self, inherited: Sequence[int] = ()) -> None:
        super().__init__("sandgate_agent.node.workers.fork_server", inherited=inherited)

    async def start(
        self, connection: int, resume_log: int, *, features: messages.Features, on_status: Callable[[], None]
    ) -> Worker:
        with contextlib.ExitStack() as on_failure:
            file_api_socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            on_failure.enter_context(file_api_socket).setblocking(False)
            with theirs:
                control, pidfd = await self.fork(bytes([features]), [connection, theirs.fileno(), resume_log])
            on_failure.enter_context(control)
            if pidfd is None:
                raise WorkerGone
            on_failure.callback(os.close, pidfd)
            streams = await asyncio.open_unix_connection(sock=control)
            on_failure.pop_all()
        return Worker(pidfd, streams, file_api_socket, on_status)
