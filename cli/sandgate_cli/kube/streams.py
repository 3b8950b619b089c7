"""Joining this process's standard streams to a command in a pod. Each message's first byte is its channel."""

import contextlib
import json
import os
import select
import signal

from sandgate_cli.failure import Failure
from sandgate_cli.kube import terminal
from sandgate_cli.kube.websocket import WebSocket

# The first version that can say that standard input has ended.
PROTOCOL = "v5.channel.k8s.io"

_STDIN, _STDOUT, _STDERR, _STATUS, _RESIZE, _CLOSE = 0, 1, 2, 3, 4, 255
_CHUNK = 1 << 15
# Load balancers drop a connection that is silent for a minute or so.
_PING_SECONDS = 15


def relay(remote: WebSocket, *, stdin: bool, tty: bool) -> int:
    """The command's exit status."""
    with contextlib.ExitStack() as stack:
        resizes = [stack.enter_context(terminal.resizes())] if tty else []
        if tty:
            _send_size(remote)
        if tty and stdin:
            stack.enter_context(terminal.raw(_STDIN))
        try:
            return _pump(remote, stdin=stdin, resizes=resizes)
        except BrokenPipeError:
            return 128 + signal.SIGPIPE
        except OSError as error:
            raise Failure(f"cannot pass on the command's input or output: {error.strerror}") from error


def _pump(remote: WebSocket, *, stdin: bool, resizes: list[int]) -> int:
    while remote.open:
        # Input is read no faster than the other side takes it.
        sources = [remote.fileno(), *resizes, *([_STDIN] if stdin and not remote.has_unsent else [])]
        readable, writable, _ = select.select(
            sources, [remote] if remote.has_unsent else [], [], _PING_SECONDS
        )
        if remote.fileno() in readable:
            for message in filter(None, remote.receive()):
                channel, data = message[0], message[1:]
                if channel in (_STDOUT, _STDERR):
                    _write(channel, data)
                elif channel == _STATUS and data:
                    return _exit_status(data)
        if resizes and resizes[0] in readable:
            os.read(resizes[0], _CHUNK)
            _send_size(remote)
        if _STDIN in readable:
            data = os.read(_STDIN, _CHUNK)
            stdin = bool(data)
            remote.send(bytes([_STDIN]) + data if data else bytes([_CLOSE, _STDIN]))
        if not readable and not writable:
            remote.ping()
        if remote.has_unsent:
            remote.flush()
    raise Failure("the connection ended before the command did; see `sandgate status` for what became of it")


def _write(descriptor: int, data: bytes) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:  # whoever shares the descriptor may have made it non-blocking
            select.select([], [descriptor], [])


def _send_size(remote: WebSocket) -> None:
    columns, lines = terminal.size()
    remote.send(bytes([_RESIZE]) + json.dumps({"Width": columns, "Height": lines}).encode())


def _exit_status(report: bytes) -> int:
    status = json.loads(report)
    if status.get("status") == "Success":
        return 0
    for cause in status.get("details", {}).get("causes", ()):
        if cause.get("reason") == "ExitCode":
            return int(cause["message"])
    raise Failure(f"the command could not be run: {status.get('message')}")
