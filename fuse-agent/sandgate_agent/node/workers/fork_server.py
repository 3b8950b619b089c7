"""The process that workers are forked from: `python -m sandgate_agent.node.workers.fork_server SOCKET_FD`.

They share its modules' memory, and start in milliseconds. The agent has threads, so it cannot fork.
Each packet brings a worker's descriptors. The worker first sends its pidfd on its control socket.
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


def _work(fuse: int, control: int, files: int, ledger: int) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        line, own = socket.socket(fileno=control), os.pidfd_open(os.getpid())
        socket.send_fds(line, [b"."], [own])
        os.close(own)
        process.run(fuse, line.detach(), files, ledger)
    except BaseException:
        logging.getLogger(__name__).exception("A worker failed")
        os._exit(1)
    os._exit(0)


def main() -> None:
    requests = socket.socket(fileno=int(sys.argv[1]))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel then reaps them
    # A collection writes to every object that it visits, and each worker would get its own copy.
    gc.collect()
    gc.freeze()
    while descriptors := socket.recv_fds(requests, 1, _DESCRIPTORS)[1]:
        if os.fork() == 0:
            requests.close()
            _work(*descriptors)
        for descriptor in descriptors:
            os.close(descriptor)


if __name__ == "__main__":
    main()
