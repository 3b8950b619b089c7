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

# nft needs a cgroup's depth, which our cgroup namespace hides. A rule with the wrong depth never
# matches, so there is one for every depth.
_DEPTHS = range(1, 13)
_NFT_SECONDS = 20


class Unenforceable(OSError):
    """The pod's network rules cannot be loaded."""


def ruleset(
    ports: Sequence[assignment.Port],
    limits: Mapping[pathlib.Path, secrets.Egress | None],
    pod: pathlib.Path | None,
    *,
    loopback_only_for: pathlib.Path | None = None,
    blocked: Sequence[str] = (),
    for_all: secrets.Egress | None = None,
) -> str:
    """The nft script that replaces the pod's table.

    `limits` has the cgroup of each known container. If the cgroup of the `pod` is given, any other container
    in it is denied all egress. Otherwise every socket has the limit `for_all`.

    With `loopback_only_for`, no process outside that cgroup can use the pod's loopback, which is how the
    container runtime makes a port-forward's connections.
    """
    inbound = [
        "type filter hook input priority -10; policy drop;",
        "iif lo accept",
        "ct state established,related accept",
        "meta l4proto { icmp, ipv6-icmp } accept",
        *(f"{port.protocol.lower()} dport {port.number:d} accept" for port in ports),
        "meta l4proto tcp reject with tcp reset",
    ]
    chains = {"inbound": inbound, "closed": _egress_chain(secrets.Egress(cidrs=()))}
    # Established connections get no exception, so those that are open when a limit begins are cut.
    outbound = ["type filter hook output priority -10;", "oif lo accept", "ct direction reply accept"]
    if pod is not None:
        for index, (cgroup, egress) in enumerate(limits.items()):
            chains[f"workspace{index}"] = _egress_chain(egress or secrets.Egress(), blocked)
            outbound += _goto_rules(cgroup, f"workspace{index}")
        outbound += _goto_rules(pod, "closed")
    chains["outbound"] = [*outbound, *_egress_chain(for_all or secrets.Egress(), blocked)]
    if loopback_only_for is not None:
        chains["own"] = ["accept"]
        # Both hooks look at the client's socket. A server's has no cgroup until the handshake is over.
        for name, hook, packets in (
            ("forwards_sent", "output", "oif lo ct direction original meta skuid >= 0"),
            ("forwards_received", "input", "iif lo ct direction reply"),
        ):
            chains[name] = [
                f"type filter hook {hook} priority -20;",
                *(f"{packets} {rule}" for rule in _goto_rules(loopback_only_for, "own")),
                f"{packets} tcp flags & rst == 0 reject with tcp reset",
            ]
    body = "".join(f"chain {name} {{\n" + "\n".join(rules) + "\n}\n" for name, rules in chains.items())
    # One transaction, so there is no moment without rules.
    return f"table inet sandgate\ndelete table inet sandgate\ntable inet sandgate {{\n{body}}}\n"


def _goto_rules(cgroup: pathlib.Path, chain: str) -> list[str]:
    """Rules that send a cgroup's packets to a chain."""
    path = os.path.relpath(cgroup, cgroups.NFT_ROOT)
    return [f'socket cgroupv2 level {depth} "{path}" goto {chain}' for depth in _DEPTHS]


def _egress_chain(egress: secrets.Egress, blocked: Sequence[str] = ()) -> list[str]:
    """A chain that accepts this egress, and rejects all else. Only its own entry opens a blocked address."""
    networks = [ipaddress.ip_network(cidr) for cidr in egress.cidrs or ()]
    # Some clouds' DNS server has the address of their metadata service.
    but_dns = "meta l4proto { tcp, udp } th dport != 53"
    closed = [
        f"{'ip' if each.version == 4 else 'ip6'} daddr {each} {but_dns} reject"
        for each in map(ipaddress.ip_network, blocked)
        if each not in networks
    ]
    destinations = (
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
    accepted = [
        f"{destination} {service} accept".strip() for destination in destinations for service in services
    ]
    rest = [] if accepted == ["accept"] else ["meta l4proto tcp reject with tcp reset", "reject"]
    return [*closed, *accepted, *rest]


class Firewall:
    """Keeps one pod's table up to date. It runs nft only when the rules or the containers have changed."""

    def __init__(self, pod_uid: str, *, blocked: Sequence[str]) -> None:
        self._pod_uid, self._blocked = pod_uid, blocked
        self._in_force: object = None

    async def enforce(
        self, terms: assignment.Terms, running: Mapping[str, containers.Container], *, close_forwards: bool
    ) -> None:
        egress = {
            each.name: each.lockdown.egress
            for each in terms.workspaces
            if each.lockdown and each.lockdown.egress
        }
        wanted = terms.ports, egress, dict(running), close_forwards
        if wanted == self._in_force or not running:
            return
        try:
            await self._load_by_cgroup(terms, running, egress, close_forwards=close_forwards)
        except Unenforceable:
            # Not every node can tell containers apart, and one limit for all needs none of that.
            same = {egress.get(each.name) for each in terms.workspaces}
            if close_forwards or not egress or len(same) > 1:
                raise
            rules = ruleset(terms.ports, {}, None, blocked=self._blocked, for_all=same.pop())
            await _load(rules, list(running.values()))
        self._in_force = wanted

    async def _load_by_cgroup(
        self,
        terms: assignment.Terms,
        running: Mapping[str, containers.Container],
        egress: Mapping[str, secrets.Egress],
        *,
        close_forwards: bool,
    ) -> None:
        limits, pod = dict[pathlib.Path, secrets.Egress | None](), None
        if egress or close_forwards:
            found = await asyncio.to_thread(cgroups.v2_of_pod, layout.CGROUPS, self._pod_uid)
            if found is None:
                raise Unenforceable(
                    "Lockdown's egress needs cgroup v2, alone or beside v1, and this node has none."
                )
            for name, container in running.items():
                if own := await asyncio.to_thread(found.child_with, container.pid):
                    limits[own] = egress.get(name)
            pod = found.path
        rules = ruleset(
            terms.ports,
            limits,
            pod if egress else None,
            loopback_only_for=pod if close_forwards else None,
            blocked=self._blocked,
        )
        await _load(rules, list(running.values()))


async def _load(rules: str, running: Sequence[containers.Container]) -> None:
    namespace = next(
        (found for each in running if (found := containers.open_namespace(each, "net")) is not None), None
    )
    if namespace is None:
        raise Unenforceable("The pod's network rules wait for one of its containers to run.")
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
