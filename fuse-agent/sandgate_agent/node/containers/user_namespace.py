"""Refusing a pod with `hostUsers: false` where it would not start, or would run without its namespace."""

import asyncio
from collections.abc import Iterable

from sandgate_agent.node.containers.containers import Container
from sandgate_agent.node.host import abilities, layout


class Unsupported(OSError):
    """The pod cannot have a user namespace here."""


async def require(paths: layout.Layout, running: Iterable[Container]) -> None:
    offer = await asyncio.to_thread(abilities.fuse_offer, paths)
    if offer and not offer.can_idmap:
        raise Unsupported(
            "This node's kernel cannot map a Drive's owners, which `hostUsers: false` needs. "
            "Choose nodes with Linux 6.12 or later, with the template's pod.nodeSelector."
        )
    if any(each.ids is None for each in running):
        raise Unsupported(
            "The cluster ignored `hostUsers: false`, so nothing was started. Turn on its feature gate "
            "UserNamespacesSupport, which is on from Kubernetes 1.33, and then pause and resume the Sandbox."
        )
