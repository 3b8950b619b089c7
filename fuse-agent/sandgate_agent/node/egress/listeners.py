"""The sockets in a pod's network namespace to which one workspace's connections and look-ups are redirected.

The agent holds them, so while a proxy restarts, connections wait and no other process can take the ports.
"""

import contextlib
import socket

from sandgate_agent.node.containers import ruleset

_BACKLOG = 1024


class Listeners:
    def __init__(self) -> None:
        """Call this in the pod's network namespace."""
        self.sockets: list[socket.socket] = []
        self.redirects = [self._bind(socket.AF_INET, "127.0.0.1")]
        with contextlib.suppress(OSError):  # a pod may have no IPv6 at all
            self.redirects.append(self._bind(socket.AF_INET6, "::1"))

    def _bind(self, family: socket.AddressFamily, address: str) -> ruleset.Redirect:
        with contextlib.ExitStack() as on_failure:
            pair = [
                on_failure.enter_context(socket.socket(family, kind))
                for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM)
            ]
            for each in pair:
                each.bind((address, 0))
            on_failure.pop_all()
        self.sockets += pair
        return ruleset.Redirect(address, *(each.getsockname()[1] for each in pair))

    def listen(self) -> None:
        """Only once the firewall knows the ports. The last agent's rules may send another workspace here."""
        for each in self.sockets:
            if each.type == socket.SOCK_STREAM:
                each.listen(_BACKLOG)

    def close(self) -> None:
        for each in self.sockets:
            each.close()
