"""Trying what a node can do. A kernel's version does not say how it was built."""

import asyncio
import contextlib
import functools
import os
import pathlib
import threading

from sandgate import assignment
from sandgate_agent.fuse.transport import wire
from sandgate_agent.node.host import layout
from sandgate_agent.system import cgroups, hung_tasks, syscalls

_INBOUND = "ct state established accept; meta l4proto tcp reject with tcp reset"
_trial_lock = threading.Lock()


async def probe(paths: layout.Layout) -> assignment.Abilities:
    root = cgroups.v2_root(layout.CGROUPS)
    by_cgroup = root and f'socket cgroupv2 level 1 "{os.path.relpath(root, cgroups.NFT_ROOT)}" accept'
    offer = await asyncio.to_thread(fuse_offer, paths)
    return assignment.Abilities(
        fuse=offer is not None,
        resend=offer.can_resend if offer else None,
        idmap=offer.can_idmap if offer else None,
        firewall=await _loads(_INBOUND),
        cgroup_rules=bool(by_cgroup and await _loads(by_cgroup)),
        redirects=await _loads("tcp dport 1 redirect to :2", kind="nat"),
        packet_log=await can_log_packets(),
        panics_after=hung_tasks.panic_seconds(),
    )


async def can_log_packets() -> bool:
    return await _loads("limit rate 1/second log group 1")


def fuse_offer(paths: layout.Layout) -> wire.InitOffer | None:
    """What the kernel offers a new FUSE connection, or None if none can be mounted."""
    with _trial_lock, contextlib.suppress(OSError):
        return _mount_once(paths.trial)
    return None


@functools.cache
def _mount_once(target: pathlib.Path) -> wire.InitOffer:
    syscalls.unmount_all(target)
    target.mkdir(exist_ok=True)
    connection = syscalls.mount_fuse(target)
    try:
        init = os.read(connection, wire.MAX_WRITE)
    finally:
        os.close(connection)
        syscalls.unmount_all(target)
    return wire.InitOffer.parse(wire.Request(wire.INIT, 0, 0, 0, 0, 0, init[wire.IN_HEADER.size :], b""))


async def _loads(rules: str, *, kind: str = "filter") -> bool:
    """In a network namespace of its own, which goes with the process."""
    table = f"table inet probe {{ chain c {{ type {kind} hook output priority 0; {rules}; }}; }}"
    nft = await asyncio.create_subprocess_exec(
        "timeout", "10", "unshare", "--net", "nft", table, stderr=asyncio.subprocess.DEVNULL
    )
    return await nft.wait() == 0
