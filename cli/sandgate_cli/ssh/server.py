"""One SSH connection. It asks for no key: the cluster judges each channel by the kubeconfig's identity."""

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import asyncssh

from sandgate import Error, Forbidden
from sandgate.client import _tasks
from sandgate.client._commands import entering
from sandgate.client._log import logger
from sandgate.client._network import sockets
from sandgate.client._network.session import Session
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._objects.namespace import Namespace
from sandgate.client._objects.resource import Resource
from sandgate.client._sandboxes import access
from sandgate.client._text import plain
from sandgate_cli.ssh import config
from sandgate_cli.ssh.shell import Shell
from sandgate_cli.ssh.stream import Stream

# As ssh's own.
_FAILED = 255
# When the client goes, a command sees its input end, and has this long to exit before it is killed with all
# that it started. So the server that a remote IDE has put in the background outlives the connection.
_GRACE_SECONDS = 2


class Server(asyncssh.SSHServer):
    _connection: asyncssh.SSHServerConnection
    _session: Session

    def __init__(self, namespace: Namespace, sandbox: str) -> None:
        self._namespace, self._name = namespace, sandbox
        self._tasks: set[asyncio.Task[None]] = set()
        self._listeners: list[sockets.Listener] = []
        self._agent: asyncio.Task[str] | None = None

    async def finish(self) -> None:
        """Once the connection has closed."""
        await asyncio.gather(*(each.close() for each in self._listeners))
        while self._tasks:
            await asyncio.wait(self._tasks)

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn

    async def begin_auth(self, username: str) -> bool:
        try:
            self._session = await self._enter(username)
        except Error as error:
            self._disconnect(error)
            return True
        return False

    def session_requested(self) -> Shell:
        return Shell(self._session, lambda shell: self._spawn(self._serve(shell)))

    def connection_requested(
        self, dest_host: str, dest_port: int, orig_host: str, orig_port: int
    ) -> Awaitable[Stream]:
        return self._dial(sockets.connect(self._session, dest_host, dest_port))

    def unix_connection_requested(self, dest_path: str) -> Awaitable[Stream]:
        return self._dial(sockets.connect_path(self._session, dest_path))

    async def server_requested(self, listen_host: str, listen_port: int) -> asyncssh.SSHListener | bool:
        """`ssh -R`, which always listens on the pod's loopback."""
        opening = functools.partial(self._connection.open_connection, listen_host, listen_port)
        try:
            sockets.check_port("the port of -R", listen_port)
            listener = await self._listen(opening, listen_port)
        except Error as error:
            logger.warning("%s", error)
            return False
        return _RemotePort(lambda: self._spawn(listener.close()))

    async def _enter(self, user: str) -> Session:
        sandbox = Resource(self._namespace, SANDBOXES, await self._namespace.get(SANDBOXES, self._name))
        await entering.pod(sandbox)
        is_default = user == config.DEFAULT_USER and user not in entering.workspaces(sandbox.item)
        try:
            session = Session(sandbox, entering.workspace(sandbox.item, None if is_default else user))
        except Error as error:
            raise Error(f"the user name chooses the workspace, and {error}") from error
        await session.begin("ssh")
        return session

    async def _serve(self, shell: Shell) -> None:
        async def run() -> int:
            wants_agent = shell.channel.get_agent_path() is not None
            return await shell.run({"SSH_AUTH_SOCK": await self._agent_socket()} if wants_agent else {})

        try:
            status = await _while_open(shell, run(), grace=0 if shell.has_terminal else _GRACE_SECONDS)
        except Error as error:
            end = "\r\n" if shell.has_terminal else "\n"
            await shell.write(f"sandgate: {plain(str(error))}{end}".encode(), stderr=True)
            shell.channel.exit(_FAILED)
            self._end_if_shut_out(error)
            return
        except BaseException:
            shell.channel.abort()
            raise
        if status is not None:
            shell.channel.exit(status)

    def _end_if_shut_out(self, error: Error) -> None:
        if isinstance(error, Forbidden):
            self._disconnect(error)

    async def _dial(self, opening: Awaitable[sockets.Connection]) -> Stream:
        try:
            connection = await opening
        except Error as error:
            self._end_if_shut_out(error)
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_CONNECT_FAILED, plain(str(error))) from error
        self._spawn(self._carry(connection, stream := Stream()))
        return stream

    async def _carry(self, connection: sockets.Connection, stream: Stream) -> None:
        try:
            await stream.started.wait()
            await _while_open(
                stream, connection.carry(stream, stream.write, stream.write_eof), grace=_GRACE_SECONDS
            )
        except Error as error:
            self._end_if_shut_out(error)
        finally:
            stream.close()

    async def _agent_socket(self) -> str:
        async def start() -> str:
            if (mode := access.of(self._session.sandbox.item).mode) != "Private":
                logger.warning(
                    "sandbox/%s is %s, so others who may enter it can use your ssh agent", self._name, mode
                )
            return (await self._listen(self._connection.open_agent_connection)).path

        self._agent = self._agent or _tasks.spawn(start())
        return await asyncio.shield(self._agent)

    async def _listen(self, opening: "_Opening", port: int | None = None) -> sockets.Listener:
        self._listeners.append(listener := sockets.Listener(self._session, port))
        await listener.start(lambda offered: self._spawn(_pass_back(offered, opening)))
        return listener

    def _disconnect(self, error: Error) -> None:
        self._connection.disconnect(asyncssh.DISC_BY_APPLICATION, f"sandgate: {plain(str(error))}")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)


_Opening = Callable[[], Awaitable[tuple[asyncssh.SSHReader[bytes], asyncssh.SSHWriter[bytes]]]]


class _RemotePort(asyncssh.SSHListener):
    def __init__(self, close: Callable[[], None]) -> None:
        super().__init__()
        self._close = close

    def close(self) -> None:
        self._close()


async def _pass_back(offered: Awaitable[sockets.Connection], opening: _Opening) -> None:
    """A connection that began in the workspace."""
    with contextlib.suppress(Error, asyncssh.Error, OSError):
        connection = await offered
        async with contextlib.AsyncExitStack() as held:
            held.push_async_callback(connection.close)
            reader, writer = await opening()
            held.callback(writer.close)
            local = sockets.Socket(reader, writer)
            await connection.carry(local, local.write, local.write_eof)


async def _while_open(stream: Stream, work: Coroutine[Any, Any, Any], *, grace: float) -> Any:
    """Its result, or None if the client has closed the channel and it has not finished within `grace`."""
    task, closing = _tasks.spawn(work), _tasks.spawn(stream.closed.wait())
    try:
        await asyncio.wait([task, closing], return_when=asyncio.FIRST_COMPLETED)
        await asyncio.wait([task], timeout=grace)
        return task.result() if task.done() else None
    finally:
        closing.cancel()
        task.cancel()
        await asyncio.wait([task])
