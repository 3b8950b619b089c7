"""The process that workers are forked from: `python -m sandgate_agent.node.workers.fork_server SOCKET_FD`.

Forked workers share the memory of its modules, and start in milliseconds. The agent cannot fork them itself,
because it has threads. Each packet from the agent carries one new worker's descriptors, and a byte that is 1
for a pod with a user namespace. The worker's first message on its control socket is its pidfd.
"""

import gc
import logging
import os
import pathlib
import signal
import socket
import sys
from typing import NoReturn

from sandgate_agent.worker import process

_DESCRIPTORS = 4
# In thousandths of the memory that has run out. On the whole node a worker still comes after the workloads.
_OOM_HANDICAP = 500


def _go_before_the_agent() -> None:
    """When their container is out of memory, the kernel should kill one worker and not what they all need."""
    score = pathlib.Path("/proc/self/oom_score_adj")
    score.write_text(str(min(1000, int(score.read_text()) + _OOM_HANDICAP)))


def _run_worker(fuse: int, control: int, file_api: int, resume_log: int, *, idmap: bool) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        _go_before_the_agent()
        control_socket, pidfd = socket.socket(fileno=control), os.pidfd_open(os.getpid())
        socket.send_fds(control_socket, [b"."], [pidfd])
        os.close(pidfd)
        process.run(fuse, control_socket.detach(), file_api, resume_log, idmap=idmap)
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
    while True:
        flag, descriptors, _, _ = socket.recv_fds(requests, 1, _DESCRIPTORS)
        if not descriptors:
            return
        if os.fork() == 0:
            requests.close()
            _run_worker(*descriptors, idmap=flag == b"\1")
        for descriptor in descriptors:
            os.close(descriptor)


if __name__ == "__main__":
    main()
