"""Has the kernel kill one process when a container is out of memory, and not all of them.

On cgroup v2 the kubelet sets `memory.oom.group`. One compiler over the limit would then end its workspace and
the root file system with it, and one worker would end the agent and every other worker.
"""

import asyncio
import pathlib
from collections.abc import Collection

from sandgate_agent.node.host import layout
from sandgate_agent.system import cgroups

# The runtime sets it again whenever it changes a container's resources.
_RECHECK_SECONDS = 10


def ungroup_pods(uids: Collection[str]) -> None:
    for uid, pod in cgroups.of_pods(layout.CGROUPS):
        if uid in uids:
            pod.kill_singly_when_out_of_memory()


async def keep_ungrouped(uids: Collection[str]) -> None:
    """For the agent's own container, and the pods that are in this collection at the time."""
    if not (layout.CGROUPS / "cgroup.controllers").exists():
        return
    while True:
        await asyncio.to_thread(_own_cgroup().kill_singly_when_out_of_memory)
        await asyncio.to_thread(ungroup_pods, set(uids))
        await asyncio.sleep(_RECHECK_SECONDS)


def _own_cgroup() -> cgroups.Cgroup:
    """Its path is right for our own mount of the hierarchy, with or without a cgroup namespace."""
    path = pathlib.Path("/proc/self/cgroup").read_text().rpartition("0::/")[2].strip()
    return cgroups.Cgroup(pathlib.Path("/sys/fs/cgroup", path), is_v1=False)
