"""A fork server: a process that has only loaded some modules, and forks a child for each packet that it gets.

Its children share the memory of those modules, and start in milliseconds. The agent cannot fork them itself,
because it has threads.
"""

import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable
from typing import NoReturn

_MAX_PACKET_BYTES, _MAX_DESCRIPTORS = 4096, 64

Child = Callable[[bytes, list[int]], None]


def serve(child: Child) -> None:
    """Run `child` for each packet on the socket that is this program's argument, until that is closed."""
    requests = socket.socket(fileno=int(sys.argv[1]))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel then reaps them
    # A garbage collection writes to every object that it scans, which would give each child its own copy of
    # those pages.
    gc.collect()
    gc.freeze()
    while True:
        packet, descriptors, _, _ = socket.recv_fds(requests, _MAX_PACKET_BYTES, _MAX_DESCRIPTORS)
        if not descriptors:
            return
        if os.fork() == 0:
            requests.close()
            _run(child, packet, descriptors)
        for descriptor in descriptors:
            os.close(descriptor)


def _run(child: Child, packet: bytes, descriptors: list[int]) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        child(packet, descriptors)
    except BaseException:
        logging.getLogger(__name__).exception("A process of %s failed", sys.argv[0])
        os._exit(1)
    os._exit(0)


def introduce(control: int) -> socket.socket:
    """A child's first message on its control socket is its pidfd."""
    control_socket, pidfd = socket.socket(fileno=control), os.pidfd_open(os.getpid())
    socket.send_fds(control_socket, [b"."], [pidfd])
    os.close(pidfd)
    return control_socket
