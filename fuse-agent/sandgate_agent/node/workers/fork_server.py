"""The process that workers are forked from: `python -m sandgate_agent.node.workers.fork_server SOCKET_FD`.

Forked workers share the memory of its modules, and start in milliseconds. The agent cannot fork them itself,
because it has threads. Each packet from the agent carries one new worker's descriptors. The worker's first
message on its control socket is its pidfd.
"""

import gc
import logging
import os
import signal
import socket
import sys
from typing import NoReturn

from sandgate_agent.worker import process

_DESCRIPTORS = 4


def _run_worker(fuse: int, control: int, file_api: int, resume_log: int) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        control_socket, pidfd = socket.socket(fileno=control), os.pidfd_open(os.getpid())
        socket.send_fds(control_socket, [b"."], [pidfd])
        os.close(pidfd)
        process.run(fuse, control_socket.detach(), file_api, resume_log)
    except BaseException:
        logging.getLogger(__name__).exception("A worker failed")
        os._exit(1)
    os._exit(0)


def main() -> None:
    requests = socket.socket(fileno=int(sys.argv[1]))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel then reaps them
    # A garbage collection writes to every object that it scans, which would give each worker its own copy of
    # those pages.
    gc.collect()
    gc.freeze()
    while descriptors := socket.recv_fds(requests, 1, _DESCRIPTORS)[1]:
        if os.fork() == 0:
            requests.close()
            _run_worker(*descriptors)
        for descriptor in descriptors:
            os.close(descriptor)


if __name__ == "__main__":
    main()
