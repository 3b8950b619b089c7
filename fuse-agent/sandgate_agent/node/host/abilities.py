"""Trying what a node can do, for `sandgate doctor`. A kernel's version does not say how it was built."""

import asyncio
import os
import pathlib

from sandgate import assignment
from sandgate_agent.node.host import layout
from sandgate_agent.system import cgroups, hung_tasks

_INBOUND = "ct state established accept; meta l4proto tcp reject with tcp reset"


async def probe() -> assignment.Abilities:
    root = cgroups.v2_root(layout.CGROUPS)
    by_cgroup = root and f'socket cgroupv2 level 1 "{os.path.relpath(root, cgroups.NFT_ROOT)}" accept'
    return assignment.Abilities(
        fuse=_opens(pathlib.Path("/dev/fuse")),
        firewall=await _loads(_INBOUND),
        cgroup_rules=bool(by_cgroup and await _loads(by_cgroup)),
        panics_after=hung_tasks.panic_seconds(),
    )


def _opens(device: pathlib.Path) -> bool:
    try:
        os.close(os.open(device, os.O_RDWR))
    except OSError:
        return False
    return True


async def _loads(rules: str) -> bool:
    """In a network namespace of its own, which goes with the process."""
    table = f"table inet probe {{ chain c {{ type filter hook output priority 0; {rules}; }}; }}"
    nft = await asyncio.create_subprocess_exec(
        "timeout", "10", "unshare", "--net", "nft", table, stderr=asyncio.subprocess.DEVNULL
    )
    return await nft.wait() == 0
