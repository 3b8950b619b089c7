"""Loading a pod's nftables table: it closes undeclared ports, and limits egress."""

import asyncio
import os
import pathlib
from collections.abc import Iterable, Mapping, Sequence

import msgspec

from sandgate import assignment
from sandgate_agent.node.containers import containers, ruleset
from sandgate_agent.node.host import abilities, layout
from sandgate_agent.system import cgroups

_NFT_SECONDS = 20

Running = Mapping[str, containers.Container]


class Unenforceable(OSError):
    """The pod's network rules cannot be loaded."""


class Firewall:
    """Keeps one pod's table up to date. It runs nft only when the rules or the containers have changed."""

    def __init__(self, pod_uid: str, *, blocked: Sequence[str]) -> None:
        self._pod_uid, self._blocked = pod_uid, blocked
        self._in_force: object = None

    async def enforce(
        self,
        terms: assignment.Terms,
        running: Running,
        *,
        close_forwards: bool,
        redirects: Mapping[str, Sequence[ruleset.Redirect]],
        logs: bool,
    ) -> None:
        """`redirects` has each workspace's listeners. With `logs`, refused packets are logged."""
        limits = {
            each.name: ruleset.Limit(
                # Which hosts there are is the proxy's concern.
                msgspec.structs.replace(each.egress, hosts=msgspec.UNSET),
                redirects.get(each.name, ()) if each.egress.hosts else (),
                each.name if logs else None,
            )
            for each in terms.workspaces
            if each.egress
        }
        listeners = [each for own in redirects.values() for each in own]
        wanted = terms.ports, limits, listeners, dict(running), close_forwards
        if wanted == self._in_force or not running:
            return
        try:
            await self._load_by_cgroup(terms, running, limits, listeners, close_forwards=close_forwards)
        except Unenforceable:
            if logs and not await abilities.can_log_packets():
                await self.enforce(
                    terms, running, close_forwards=close_forwards, redirects=redirects, logs=False
                )
            else:
                # Not every node can tell containers apart, and one limit for all needs none of that.
                same = {limits.get(each.name, ruleset.Limit()).egress for each in terms.workspaces}
                if close_forwards or listeners or not limits or len(same) > 1:
                    raise
                for_all = ruleset.Limit(same.pop(), log_as="" if logs else None)
                await _load(
                    ruleset.script(terms.ports, {}, None, blocked=self._blocked, for_all=for_all), running
                )
        self._in_force = wanted

    async def _load_by_cgroup(
        self,
        terms: assignment.Terms,
        running: Running,
        limits: Mapping[str, ruleset.Limit],
        listeners: Sequence[ruleset.Redirect],
        *,
        close_forwards: bool,
    ) -> None:
        by_cgroup, pod = dict[pathlib.Path, ruleset.Limit](), None
        if limits or close_forwards:
            found = await asyncio.to_thread(cgroups.v2_of_pod, layout.CGROUPS, self._pod_uid)
            if found is None:
                raise Unenforceable(
                    "Lockdown's egress needs cgroup v2, alone or beside v1, and this node has none."
                )
            for name, container in running.items():
                if own := await asyncio.to_thread(found.child_with, container.pid):
                    by_cgroup[own] = limits.get(name, ruleset.Limit())
            pod = found.path
        rules = ruleset.script(
            terms.ports,
            by_cgroup,
            pod if limits else None,
            listeners=listeners,
            loopback_only_for=pod if close_forwards else None,
            blocked=self._blocked,
        )
        await _load(rules, running)


def open_network(running: Iterable[containers.Container]) -> int:
    """Open the network namespace that these containers share."""
    for each in running:
        if (namespace := containers.open_namespace(each, "net")) is not None:
            return namespace
    raise Unenforceable("The pod's network rules wait for one of its containers to run.")


async def _load(rules: str, running: Running) -> None:
    namespace = open_network(running.values())
    try:
        nft = await asyncio.create_subprocess_exec(
            *("timeout", str(_NFT_SECONDS), "nsenter", f"--net=/proc/self/fd/{namespace}", "nft", "-f", "-"),
            stdin=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            pass_fds=[namespace],
        )
    finally:
        os.close(namespace)
    _, stderr = await nft.communicate(rules.encode())
    if nft.returncode:
        first_line = stderr.decode(errors="replace").partition("\n")[0]
        raise Unenforceable(f"The node's kernel refused the pod's network rules: {first_line}")
