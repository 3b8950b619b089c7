"""The nftables table in a pod's network namespace: it closes undeclared ports, and limits egress."""

import asyncio
import ipaddress
import os
import pathlib
from collections.abc import Mapping, Sequence

from sandgate import assignment, secrets
from sandgate_agent.node.containers import containers
from sandgate_agent.node.host import layout
from sandgate_agent.system import cgroups

# nft names a cgroup by its path below this, wherever the hierarchy is really mounted.
_NFT_CGROUPS = "/sys/fs/cgroup"
# It also wants the cgroup's depth, which a cgroup namespace hides. No other depth can match, so try all.
_DEPTHS = range(1, 13)
_PATIENCE = 20


class Unenforceable(OSError):
    pass


def ruleset(
    ports: Sequence[assignment.Port],
    limits: Mapping[pathlib.Path, secrets.Egress | None],
    pod: pathlib.Path | None,
) -> str:
    """`limits` has each known container's cgroup. With `pod`, any other container in it gets no way out."""
    inbound = [
        "type filter hook input priority -10; policy drop;",
        "iif lo accept",
        "ct state established,related accept",
        "meta l4proto { icmp, ipv6-icmp } accept",
        *(f"{port.protocol.lower()} dport {port.number:d} accept" for port in ports),
        "meta l4proto tcp reject with tcp reset",
    ]
    chains = {"inbound": inbound, "closed": _allowing(secrets.Egress(cidrs=()))}
    if pod is not None:
        # No rule for established connections: those that are open when a limit begins end with it.
        outbound = ["type filter hook output priority -10;", "oif lo accept", "ct direction reply accept"]
        for index, (cgroup, egress) in enumerate(limits.items()):
            chains[f"workspace{index}"] = _allowing(egress or secrets.Egress())
            outbound += _sending(cgroup, f"workspace{index}")
        chains["outbound"] = [*outbound, *_sending(pod, "closed")]
    body = "".join(f"chain {name} {{\n" + "\n".join(rules) + "\n}\n" for name, rules in chains.items())
    # One transaction, so there is no moment without rules.
    return f"table inet sandgate\ndelete table inet sandgate\ntable inet sandgate {{\n{body}}}\n"


def _sending(cgroup: pathlib.Path, chain: str) -> list[str]:
    path = os.path.relpath(cgroup, _NFT_CGROUPS)
    return [f'socket cgroupv2 level {depth} "{path}" goto {chain}' for depth in _DEPTHS]


def _allowing(egress: secrets.Egress) -> list[str]:
    networks = [ipaddress.ip_network(cidr) for cidr in egress.cidrs or ()]
    places = (
        [""]
        if egress.cidrs is None
        else [f"{'ip' if each.version == 4 else 'ip6'} daddr {each}" for each in networks]
    )
    listed = ", ".join(f"{port:d}" for port in sorted(set(egress.ports or ())))
    services = (
        [""]
        if egress.ports is None
        else [f"meta l4proto {{ tcp, udp, sctp }} th dport {{ {listed} }}"][: len(listed)]
    )
    accepted = [f"{place} {service} accept".strip() for place in places for service in services]
    return (
        accepted
        if accepted == ["accept"]
        else [*accepted, "meta l4proto tcp reject with tcp reset", "reject"]
    )


class Firewall:
    def __init__(self, pod_uid: str) -> None:
        self._pod_uid = pod_uid
        self._in_force: object = None

    async def enforce(self, terms: assignment.Terms, running: Mapping[str, containers.Container]) -> None:
        egress = {
            each.name: each.lockdown.egress
            for each in terms.workspaces
            if each.lockdown and each.lockdown.egress
        }
        wanted = terms.ports, egress, dict(running)
        if wanted == self._in_force or not running:
            return
        limits, pod = dict[pathlib.Path, secrets.Egress | None](), None
        if egress:
            found = await asyncio.to_thread(cgroups.unified, layout.CGROUPS, self._pod_uid)
            if found is None:
                raise Unenforceable(
                    "Lockdown's egress needs cgroup v2, alone or beside v1, and this node has none."
                )
            for name, container in running.items():
                if own := await asyncio.to_thread(found.holding, container.pid):
                    limits[own] = egress.get(name)
            pod = found.path
        await _load(ruleset(terms.ports, limits, pod), list(running.values()))
        self._in_force = wanted


async def _load(rules: str, running: Sequence[containers.Container]) -> None:
    namespace = next(
        (found for each in running if (found := containers.open_namespace(each, "net")) is not None), None
    )
    if namespace is None:
        raise Unenforceable("The pod's network rules wait for one of its containers to run.")
    try:
        nft = await asyncio.create_subprocess_exec(
            *("timeout", str(_PATIENCE), "nsenter", f"--net=/proc/self/fd/{namespace}", "nft", "-f", "-"),
            stdin=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
            pass_fds=[namespace],
        )
    finally:
        os.close(namespace)
    _, said = await nft.communicate(rules.encode())
    if nft.returncode:
        first_line = said.decode(errors="replace").partition("\n")[0]
        raise Unenforceable(f"The node's kernel refused the pod's network rules: {first_line}")
