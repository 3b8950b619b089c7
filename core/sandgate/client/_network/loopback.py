"""Listening on this machine's loopback."""

import contextlib
import errno
import os
import socket

from sandgate.client.errors import Error

HOST = "127.0.0.1"
_ATTEMPTS = 20
_NO_IPV6 = errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT


def listen(port: int) -> list[socket.socket]:
    """On both addresses: a browser tries ::1 first, where another user could otherwise wait for the token."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            return _bind(port)
        except OSError as error:
            if port or not attempts_left or error.errno != errno.EADDRINUSE:
                why = os.strerror(error.errno) if error.errno else error
                raise Error(
                    f"cannot listen on this machine's port {port} ({why}); choose another with `local_port=`",
                    reason="ListenFailed",
                ) from error
    raise AssertionError


def _bind(port: int) -> list[socket.socket]:
    with contextlib.ExitStack() as held:
        sockets = [held.enter_context(socket.create_server((HOST, port)))]
        try:
            sockets.append(socket.create_server(("::1", sockets[0].getsockname()[1]), family=socket.AF_INET6))
        except OSError as error:
            if error.errno not in _NO_IPV6:
                raise
        held.pop_all()
    return sockets
