"""The process that workers are forked from: `python -m sandgate_agent.node.workers.fork_server SOCKET_FD`.

Each packet from the agent carries one new worker's descriptors, and a byte with its `Features`.
"""

import importlib
import pathlib

from sandgate_agent.protocol import messages
from sandgate_agent.system import forking
from sandgate_agent.worker import process

# In thousandths of the memory that has run out. On the whole node a worker still comes after the workloads.
_OOM_HANDICAP = 500


def _go_before_the_agent() -> None:
    """When their container is out of memory, the kernel should kill one worker and not what they all need."""
    score = pathlib.Path("/proc/self/oom_score_adj")
    score.write_text(str(min(1000, int(score.read_text()) + _OOM_HANDICAP)))


def _run_worker(flag: bytes, descriptors: list[int]) -> None:
    control, fuse, file_api, resume_log = descriptors
    _go_before_the_agent()
    process.run(
        fuse, forking.introduce(control).detach(), file_api, resume_log, features=messages.Features(flag[0])
    )


def main() -> None:
    # Each worker would otherwise load its own copy of the client. It starts no thread until it is used.
    importlib.import_module("sandgate_agent.store.bucket_store")
    forking.serve(_run_worker)


if __name__ == "__main__":
    main()
