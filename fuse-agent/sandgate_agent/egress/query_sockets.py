"""The sockets of the proxy's own DNS queries, on ports that a workspace's queries do not use.

The kernel remembers for 30 seconds or more that a query from some port of the pod to the nameserver was
redirected. A query of ours from that port would be redirected as well, and be answered with a stand-in. The
other way round, a workspace's query would miss its redirect, and be rejected.
"""

import errno
import secrets
import socket
from typing import Any

import dns.asyncbackend

# Below the ports that the kernel hands out by itself.
_PORTS = range(16384, 32768)
_ATTEMPTS = 32


class Backend(dns.asyncbackend.Backend):  # type: ignore[name-defined, misc]
    """dnspython's backend for trio, with our choice of ports."""

    def __init__(self) -> None:
        self._inner: Any = dns.asyncbackend.get_backend("trio")

    def name(self) -> str:
        return "trio"

    async def sleep(self, interval: float) -> None:
        await self._inner.sleep(interval)

    async def make_socket(
        self, af: int, socktype: int, proto: int = 0, source: Any = None, *others: Any, **named: Any
    ) -> Any:
        for _ in range(_ATTEMPTS if socktype == socket.SOCK_DGRAM else 0):
            own = "0.0.0.0" if af == socket.AF_INET else "::", secrets.choice(_PORTS)
            try:
                return await self._inner.make_socket(af, socktype, proto, own, *others, **named)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
        return await self._inner.make_socket(af, socktype, proto, source, *others, **named)
