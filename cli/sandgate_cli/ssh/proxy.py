"""Serving SSH on standard input and output."""

import asyncio
import contextlib
import os
import pathlib
import signal
import socket
import sys
import threading

import asyncssh

from sandgate import AsyncClient
from sandgate_cli.ssh import host_key
from sandgate_cli.ssh.server import Server

_PIECE = 1 << 20


async def serve(client: AsyncClient, sandbox: str, known_hosts: pathlib.Path) -> None:
    # ssh closes the pipes too, and then there are commands to end.
    for name in ("SIGHUP", "SIGINT"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    key, server = host_key.load(known_hosts), Server(client._namespace, sandbox)
    # A socket and threads, since asyncssh takes no pipes and Windows cannot wait for one.
    near, far = socket.socketpair()
    _widen(near, far)
    threading.Thread(target=_pass_input, args=(far,), daemon=True).start()
    (output := threading.Thread(target=_pass_output, args=(far,), daemon=True)).start()
    async with client:
        with contextlib.suppress(asyncssh.Error, OSError):  # ssh has gone, or has been told why not
            connection = await asyncssh.run_server(
                near,
                config=None,
                server_factory=lambda: server,
                server_host_keys=[key],
                encoding=None,
                line_editor=False,
                login_timeout=0,
                gss_host=None,
                x509_trusted_certs=None,
                compression_algs=None,
                utf8_decode_errors="surrogateescape",
            )
            await connection.wait_closed()
        await server.finish()
    await asyncio.to_thread(output.join, 1)


def _widen(*ends: socket.socket) -> None:
    """With the default buffers, a copy spends much of its time in switching between ssh and these threads."""
    for each in ends:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _PIECE)
    if sys.platform == "linux":
        import fcntl

        for descriptor in (0, 1):
            with contextlib.suppress(OSError):  # it may be no pipe
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIECE)


def _pass_input(far: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := os.read(0, _PIECE):
            far.sendall(data)
    with contextlib.suppress(OSError):
        far.shutdown(socket.SHUT_WR)


def _pass_output(far: socket.socket) -> None:
    with contextlib.suppress(OSError), open(1, "wb") as output:
        while data := far.recv(_PIECE):
            output.write(data)
            output.flush()
