"""The nftables table of a pod's network namespace, as a script."""

import dataclasses
import ipaddress
import os
import pathlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sandgate import assignment, secrets
from sandgate.egress import addresses
from sandgate_agent.system import cgroups

LOG_GROUP = 83
# nft needs a cgroup's depth, which our cgroup namespace hides. A rule with the wrong depth never
# matches, so there is one for every depth.
_DEPTHS = range(1, 13)
_LOG_RATE = "limit rate 200/second burst 1000 packets"
_REJECT = "meta l4proto tcp reject with tcp reset", "reject"
_DNS = "meta l4proto { tcp, udp } th dport 53"


class Redirect(NamedTuple):
    """Where a workspace's proxy listens, for one version of IP."""

    address: str
    tcp_port: int
    udp_port: int

    @property
    def version(self) -> int:
        return ipaddress.ip_address(self.address).version


@dataclasses.dataclass(frozen=True)
class Limit:
    """What binds one container."""

    egress: secrets.Egress | None = None
    # With these, its look-ups and whatever `egress` does not allow of TCP go to the proxy.
    redirects: Sequence[Redirect] = ()
    # The name under which the packets that it is refused are logged.
    log_as: str | None = None


def script(
    ports: Sequence[assignment.Port],
    limits: Mapping[pathlib.Path, Limit],
    pod: pathlib.Path | None,
    *,
    listeners: Sequence[Redirect] = (),
    loopback_only_for: pathlib.Path | None = None,
    blocked: Sequence[str] = (),
    for_all: Limit | None = None,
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
    chains = {"inbound": inbound, "closed": [*_REJECT]}
    outbound = ["type filter hook output priority -10;"]
    if listeners:
        # Otherwise a workspace could connect to its neighbour's listener, and use its hosts and credentials.
        chains["listeners"] = ["ct status dnat accept", *_REJECT]
        outbound += [
            f"{_address(each.address)} {protocol} dport {port:d} ct direction original goto listeners"
            for each in listeners
            for protocol, port in (("tcp", each.tcp_port), ("udp", each.udp_port))
        ]
    # Established connections get no exception, so those that are open when a limit begins are cut.
    outbound += ["oif lo accept", "ct direction reply accept"]
    diverted = []
    for index, (cgroup, limit) in enumerate(limits.items() if pod else ()):
        chains[f"workspace{index}"] = _egress_chain(limit, blocked)
        outbound += _goto_rules(cgroup, f"workspace{index}")
        if limit.redirects:
            chains[f"divert{index}"] = _redirect_chain(limit)
            diverted += _goto_rules(cgroup, f"divert{index}")
    if diverted:
        chains["diverted"] = ["type nat hook output priority -100;", *diverted]
    outbound += _goto_rules(pod, "closed") if pod else []
    chains["outbound"] = [*outbound, *_egress_chain(for_all or Limit(), blocked)]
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


def _address(network: object) -> str:
    return f"{'ip6' if ':' in str(network) else 'ip'} daddr {network}"


def _accepted(egress: secrets.Egress) -> list[str]:
    networks = None if egress.cidrs is None else map(ipaddress.ip_network, egress.cidrs)
    destinations = [""] if networks is None else map(_address, networks)
    listed = ", ".join(f"{port:d}" for port in sorted(set(egress.ports or ())))
    services = (
        [""]
        if egress.ports is None
        else [f"meta l4proto {{ tcp, udp, sctp }} th dport {{ {listed} }}"][: len(listed)]
    )
    return [f"{destination} {service} accept".strip() for destination in destinations for service in services]


def _egress_chain(limit: Limit, blocked: Sequence[str]) -> list[str]:
    """A chain that accepts this egress, and rejects all else. Only its own entry opens a blocked address."""
    egress = limit.egress or secrets.Egress()
    networks = [ipaddress.ip_network(cidr) for cidr in egress.cidrs or ()]
    # Some clouds' DNS server has the address of their metadata service.
    closed = [
        f"{_address(each)} meta l4proto {{ tcp, udp }} th dport != 53"
        for each in map(ipaddress.ip_network, blocked)
        if each not in networks
    ]
    # What gets here was open before the redirects began.
    closed += [_DNS] if limit.redirects else []
    log = [] if limit.log_as is None else [f'{_LOG_RATE} log prefix "{limit.log_as}" group {LOG_GROUP}']
    refusals = [f"{match} {action}" for match in closed for action in (*log, "reject")]
    accepted = _accepted(egress)
    return [*refusals, *accepted, *(() if accepted == ["accept"] else (*log, *_REJECT))]


def _redirect_chain(limit: Limit) -> list[str]:
    first, last = [], []
    for each in limit.redirects:
        family, to_proxy = f"meta nfproto ipv{each.version}", f"redirect to :{each.tcp_port:d}"
        first += [
            f"{family} udp dport 53 redirect to :{each.udp_port:d}",
            f"{family} tcp dport 53 {to_proxy}",
            f"{_address(addresses.STAND_INS[each.version == 6])} meta l4proto tcp {to_proxy}",
        ]
        last.append(f"{family} meta l4proto tcp {to_proxy}")
    return [*first, "oif lo accept", *_accepted(limit.egress or secrets.Egress(cidrs=())), *last]
