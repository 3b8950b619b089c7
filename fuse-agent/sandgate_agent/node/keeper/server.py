"""The keeper's process. It holds every pod's descriptors while the agent is away, and never uses them."""

import contextlib
import os
import resource
import select
import signal
import socket
import sys
import time

from sandgate_agent.node.keeper import wire
from sandgate_agent.system import hung_tasks

# How long descriptors are held with no agent. A process that waits for a FUSE answer cannot be killed, so it
# must not wait for ever.
ALONE_SECONDS = 600
_SEND_SECONDS = 20


class Keeper:
    """Serves one agent at a time. After SIGTERM it stays until an agent has everything, or time is up."""

    def __init__(self, *, alone_seconds: float = ALONE_SECONDS) -> None:
        self._held: dict[bytes, list[int]] = {}
        self._agent: socket.socket | None = None
        self._agent_has_all = False
        self._max_alone_seconds, self._alone_since = alone_seconds, time.monotonic()
        self._stop_by: float | None = None

    def run(self, listener: socket.socket, signals: socket.socket) -> None:
        while self._stop_by is None or (self._held and not self._agent_has_all):
            alone_until = (
                self._alone_since + self._max_alone_seconds if self._held and not self._agent else None
            )
            deadline = min(filter(None, (self._stop_by, alone_until)), default=None)
            if deadline and deadline <= time.monotonic():
                print(f"No agent came: letting go of {len(self._held)} pods' mounts", file=sys.stderr)
                for pod in list(self._held):
                    self._drop(pod)
                continue
            ready = _readable([self._agent, listener, signals], deadline)
            # Read the agent's packets first: it may have sent them just before it exited.
            if self._agent in ready:
                self._receive()
            elif listener in ready:
                self._accept(listener.accept()[0])
            elif signals in ready:
                signals.recv(1)
                self._stop_by = self._stop_by or time.monotonic() + wire.LINGER_SECONDS

    def _accept(self, agent: socket.socket) -> None:
        """Accept an agent in place of the last one, and send it all that is held."""
        self._disconnect()
        self._agent = agent
        agent.settimeout(_SEND_SECONDS)
        try:
            for pod, descriptors in self._held.items():
                socket.send_fds(agent, [b"%s %s" % (wire.HOLD, pod)], descriptors)
            agent.send(wire.WHOLE)
        except OSError:
            self._disconnect()

    def _receive(self) -> None:
        assert self._agent is not None
        try:
            packet, descriptors, _, _ = socket.recv_fds(self._agent, wire.PACKET_BYTES, wire.MAX_DESCRIPTORS)
        except OSError:
            packet, descriptors = b"", []
        word, _, pod = packet.partition(b" ")
        if not packet:
            self._disconnect()
        elif word in (wire.HOLD, wire.DROP):
            self._drop(pod)
            if descriptors:
                self._held[pod] = descriptors
        elif word == wire.WHOLE:
            self._agent_has_all = True
        elif word == wire.LEAVING and self._stop_by is None:
            self._agent_has_all = False
            with contextlib.suppress(OSError):
                self._agent.send(wire.GO)

    def _drop(self, pod: bytes) -> None:
        for descriptor in self._held.pop(pod, ()):
            os.close(descriptor)

    def _disconnect(self) -> None:
        if self._agent:
            self._agent.close()
            self._alone_since = time.monotonic()
        self._agent, self._agent_has_all = None, False


def _readable(sockets: list[socket.socket | None], deadline: float | None) -> list[socket.socket]:
    # Use poll(), because select() cannot watch descriptors above 1023.
    poll, known = select.poll(), {each.fileno(): each for each in sockets if each}
    for descriptor in known:
        poll.register(descriptor, select.POLLIN)
    return [known[each] for each, _ in poll.poll(deadline and max(deadline - time.monotonic(), 0) * 1000)]


def raise_descriptor_limit() -> None:
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def main(path: str, *, alone_seconds: float = ALONE_SECONDS) -> None:
    raise_descriptor_limit()
    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.fileno())
    signal.signal(signal.SIGTERM, lambda *_: None)
    # Only root may connect, since whoever does gets every pod's files and secrets.
    os.umask(0o077)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(path)
        listener.listen()
        Keeper(alone_seconds=hung_tasks.longest_wait(alone_seconds)).run(listener, signals)
