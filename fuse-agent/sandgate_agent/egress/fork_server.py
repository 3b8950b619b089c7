"""The process that proxies are forked from: `python -m sandgate_agent.egress.fork_server SOCKET_FD`.

It starts with a node's first proxy, and holds no pod's secrets. Each packet from the agent names the
workspace of each listener, and carries a control socket, a network namespace and the listeners.
"""

import contextlib
import encodings.idna  # noqa: F401
import logging
import os
import pathlib
import resource
import socket
import ssl

import dns.asyncbackend
import dns.rdata
import msgspec
import trio

from sandgate_agent.egress import authority, dialling, limits, messages, server
from sandgate_agent.system import forking, syscalls

# Each proxy is a user of its own, and one that no container can be given, so it can signal nobody.
_FIRST_USER = 1 << 31
_SCRATCH_BYTES = 64 << 10
# Eight workspaces at their limit, each connection with two sockets and two pipes.
_DESCRIPTORS = 8 * 6 * limits.CONNECTIONS + 1024
# Workers, which hold up system calls, come first.
_NICENESS = 5


def _confine(namespace: int) -> None:
    """Move into the pod's network, with no privilege, no file, and no way to start a process."""
    user = _FIRST_USER + os.getpid()
    pathlib.Path("/proc/self/oom_score_adj").write_text("1000")
    syscalls.enter_network(namespace)
    root = syscalls.detached_tmpfs(size=_SCRATCH_BYTES, owner=user)
    os.fchdir(root)
    os.chroot(".")
    os.close(root)
    os.close(namespace)
    os.nice(_NICENESS)
    for kind, most in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_DATA, limits.MEMORY_BYTES),
        (resource.RLIMIT_NOFILE, min(_DESCRIPTORS, resource.getrlimit(resource.RLIMIT_NOFILE)[1])),
    ):
        resource.setrlimit(kind, (most, most))
    os.setgroups([])
    os.setgid(user)
    os.setuid(user)
    resource.setrlimit(resource.RLIMIT_NPROC, (0, 0))
    syscalls.give_up_privileges()


def _load_everything() -> None:
    """A proxy can import nothing, so run what imports on first use."""
    dns.rdata.load_all_types()  # type: ignore[no-untyped-call]
    dns.asyncbackend.get_backend("trio")
    with contextlib.suppress(OSError):
        authority.Issuer(authority.create("none"), scratch="/dev/shm").context("example.com", None)
    trio.run(trio.sleep, 0)


def _run_proxy(
    network: messages.Network, trust: ssl.SSLContext, packet: bytes, descriptors: list[int]
) -> None:
    control, namespace, *listening = descriptors
    control_socket = forking.introduce(control)
    _confine(namespace)
    names = msgspec.json.decode(packet, type=list[str])
    listeners = [(name, socket.socket(fileno=each)) for name, each in zip(names, listening, strict=True)]

    async def run() -> None:
        await server.Proxy(control_socket, network, trust, scratch="/").run(listeners)

    trio.run(run)


def main() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    network = msgspec.json.decode(os.environ[messages.SETTINGS_VARIABLE], type=messages.Network)
    trust = dialling.trusting(network.settings.authorities)
    _load_everything()
    forking.serve(lambda packet, descriptors: _run_proxy(network, trust, packet, descriptors))


if __name__ == "__main__":
    main()
