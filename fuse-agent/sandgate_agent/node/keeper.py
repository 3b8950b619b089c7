"""The keeper: `python -m sandgate_agent.node.keeper SOCKET`. It holds descriptors while the agent is away.

It never uses them, and loads nothing but the standard library. `custody` is the other end. Keeper and
agent are upgraded apart, so each ignores a word that it does not know. A packet is `WORD` or `WORD POD`:

    hold POD   either way, with the pod's descriptors
    drop POD   to the keeper
    whole      either way: every `hold` has been sent. From the agent also: and yours have arrived
    leaving    to the keeper, which answers `go` unless it is about to stop itself
"""

import contextlib
import os
import resource
import select
import signal
import socket
import sys
import time

HOLD, DROP, WHOLE, LEAVING, GO = b"hold", b"drop", b"whole", b"leaving", b"go"
PACKET_BYTES, MAX_DESCRIPTORS = 256, 16
# Within a pod's grace period.
LINGER_SECONDS = 25
# A process that waits for an answer cannot be killed, so it must not wait for ever.
ALONE_SECONDS = 600
_SEND_SECONDS = 20


class Keeper:
    def __init__(self, *, alone_seconds: float = ALONE_SECONDS) -> None:
        self._held: dict[bytes, list[int]] = {}
        self._agent: socket.socket | None = None
        self._agent_has_all = False
        self._alone_seconds, self._alone_since = alone_seconds, time.monotonic()
        self._stop_by: float | None = None

    def run(self, listener: socket.socket, signals: socket.socket) -> None:
        while self._stop_by is None or (self._held and not self._agent_has_all):
            alone_until = self._alone_since + self._alone_seconds if self._held and not self._agent else None
            deadline = min(filter(None, (self._stop_by, alone_until)), default=None)
            if deadline and deadline <= time.monotonic():
                print(f"No agent came: letting go of {len(self._held)} pods' mounts", file=sys.stderr)
                for pod in list(self._held):
                    self._drop(pod)
                continue
            ready = _readable([self._agent, listener, signals], deadline)
            # The agent's words come first: it may have gone already.
            if self._agent in ready:
                self._listen()
            elif listener in ready:
                self._greet(listener.accept()[0])
            elif signals in ready:
                signals.recv(1)
                self._stop_by = self._stop_by or time.monotonic() + LINGER_SECONDS

    def _greet(self, agent: socket.socket) -> None:
        self._hang_up()
        self._agent = agent
        agent.settimeout(_SEND_SECONDS)
        try:
            for pod, descriptors in self._held.items():
                socket.send_fds(agent, [b"%s %s" % (HOLD, pod)], descriptors)
            agent.send(WHOLE)
        except OSError:
            self._hang_up()

    def _listen(self) -> None:
        assert self._agent is not None
        try:
            packet, descriptors, _, _ = socket.recv_fds(self._agent, PACKET_BYTES, MAX_DESCRIPTORS)
        except OSError:
            packet, descriptors = b"", []
        word, _, pod = packet.partition(b" ")
        if not packet:
            self._hang_up()
        elif word in (HOLD, DROP):
            self._drop(pod)
            if descriptors:
                self._held[pod] = descriptors
        elif word == WHOLE:
            self._agent_has_all = True
        elif word == LEAVING and self._stop_by is None:
            self._agent_has_all = False
            with contextlib.suppress(OSError):
                self._agent.send(GO)

    def _drop(self, pod: bytes) -> None:
        for descriptor in self._held.pop(pod, ()):
            os.close(descriptor)

    def _hang_up(self) -> None:
        if self._agent:
            self._agent.close()
            self._alone_since = time.monotonic()
        self._agent, self._agent_has_all = None, False


def _readable(sockets: list[socket.socket | None], deadline: float | None) -> list[socket.socket]:
    # Not select(), which stops at descriptor 1023.
    poll, known = select.poll(), {each.fileno(): each for each in sockets if each}
    for descriptor in known:
        poll.register(descriptor, select.POLLIN)
    return [known[each] for each, _ in poll.poll(deadline and max(deadline - time.monotonic(), 0) * 1000)]


def allow_many_descriptors() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def main(path: str, *, alone_seconds: float = ALONE_SECONDS) -> None:
    allow_many_descriptors()
    signals, wakeup = socket.socketpair()
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.fileno())
    signal.signal(signal.SIGTERM, lambda *_: None)
    # Whoever connects gets every pod's files and secrets.
    os.umask(0o077)
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(path)
        listener.listen()
        Keeper(alone_seconds=alone_seconds).run(listener, signals)


if __name__ == "__main__":
    main(sys.argv[1])
