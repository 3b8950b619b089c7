"""Answering a workspace's DNS queries, with addresses that stand in for the names.

A name that is not allowed gets an address too, so that the connection to it can be told why it is refused.
"""

import collections
import contextlib
import socket
import zlib
from collections.abc import Awaitable, Callable, Sequence

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import dns.rdataclass
import dns.rdatatype
import dns.rrset

from sandgate.egress import addresses, host_names, policy
from sandgate_agent.egress import dialling, limits, messages

PORT = 53

_HEADER_BYTES = 12
_TTL_SECONDS = 30


class AddressBook:
    """Which name each stand-in means. A name mostly gets the same one, also from the next proxy."""

    def __init__(self) -> None:
        self._names: collections.OrderedDict[int, str] = collections.OrderedDict()
        self._numbers: dict[str, int] = {}

    def address_of(self, name: str, *, version: int) -> addresses.Address:
        if (number := self._numbers.get(name)) is None:
            number = zlib.crc32(name.encode())
            while (number := number % (addresses.STAND_INS[0].num_addresses - 2) + 1) in self._names:
                pass
            self._names[number], self._numbers[name] = name, number
            if len(self._names) > limits.NAMES:
                del self._numbers[self._names.popitem(last=False)[1]]
        self._names.move_to_end(number)
        return addresses.STAND_INS[version == 6][number]

    def name_at(self, address: addresses.Address) -> str | None:
        network = addresses.STAND_INS[address.version == 6]
        return self._names.get(int(address) - int(network.network_address)) if address in network else None


def routed_version() -> int:
    """4, unless the pod has only IPv6. Connecting a datagram socket sends nothing."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((str(addresses.STAND_INS[0][1]), PORT))
        return 4
    return 6


def meant(name: str, search: Sequence[str], rules: policy.Policy) -> str | None:
    """The name that a program asked its resolver for. None if the resolver is about to try a better one."""
    suffix = max((each for each in search if name.endswith(f".{each}")), key=len, default=None)
    if suffix is None or rules.on_name(name).refusal is None:
        return name
    typed = name.removesuffix(f".{suffix}")
    tried = typed, *(f"{typed}.{each}" for each in search)
    if any(rules.on_name(each).refusal is None for each in tried):
        return None
    return typed if "." in typed else name


class Answerer:
    """One workspace's DNS server. It asks nobody about a name that is not allowed."""

    def __init__(
        self, workspace: str, dialler: dialling.Dialler, report: Callable[[messages.Event], Awaitable[None]]
    ) -> None:
        self.book = AddressBook()
        self._workspace, self._dialler, self._report = workspace, dialler, report
        self._rate, self._version = limits.Rate(*limits.LOOK_UPS), routed_version()

    async def answer(self, packet: bytes, rules: policy.Policy, search: Sequence[str]) -> bytes | None:
        """None for what is no query."""
        if len(packet) < _HEADER_BYTES or packet[2] & 0x80:
            return None
        if not self._rate.take():
            await self._refuse("*", f"the limit is {limits.LOOK_UPS[1]} look-ups a second")
            return _bare_answer(packet, dns.rcode.REFUSED)
        try:
            # The rest is not read at all, so nothing in it can matter.
            query = dns.message.from_wire(packet, question_only=True) if packet[4:6] == b"\0\1" else None
        except dns.exception.DNSException:
            query = None
        if query is None or query.opcode() != dns.opcode.QUERY:
            return _bare_answer(packet, dns.rcode.FORMERR)
        response = dns.message.make_response(query, recursion_available=True)
        response.set_rcode(await self._fill(response, query.question[0], rules, search))
        return response.to_wire()

    async def _fill(
        self,
        response: dns.message.Message,
        question: dns.rrset.RRset,
        rules: policy.Policy,
        search: Sequence[str],
    ) -> dns.rcode.Rcode:
        asked = host_names.from_labels(question.name.labels[:-1])
        if asked is None:
            await self._refuse(
                host_names.shown(b".".join(question.name.labels[:-1])), "it is not a host name"
            )
            return dns.rcode.NXDOMAIN
        if (name := meant(asked, search, rules)) is None:
            return dns.rcode.NXDOMAIN
        verdict = rules.on_name(name)
        if verdict.refusal:
            await self._refuse(name, verdict.refusal, verdict)
        elif (
            verdict.host and verdict.host.name != name and name.endswith(tuple(f".{each}" for each in search))
        ):
            # A pattern such as *.svc.cluster.local matches all that a search list makes of any other name.
            try:
                if not await self._dialler.resolve(name):
                    return dns.rcode.NXDOMAIN
            except dialling.Unreachable:
                return dns.rcode.SERVFAIL
        kind = dns.rdatatype.A if self._version == 4 else dns.rdatatype.AAAA
        if (question.rdclass, question.rdtype) == (dns.rdataclass.IN, kind):
            address = str(self.book.address_of(name, version=self._version))
            response.answer.append(dns.rrset.from_text(question.name, _TTL_SECONDS, "IN", kind, address))
        return dns.rcode.NOERROR

    async def _refuse(self, name: str, why: str, verdict: policy.Verdict | None = None) -> None:
        layer, rule = (verdict.layer, verdict.rule) if verdict else (None, None)
        await self._report(
            messages.Event(
                workspace=self._workspace, operation="resolve", host=name, refusal=why, layer=layer, rule=rule
            )
        )


def _bare_answer(query: bytes, code: dns.rcode.Rcode) -> bytes:
    """Only a header, which takes no parsing."""
    return query[:2] + (dns.flags.QR | dns.flags.RA | code).to_bytes(2, "big") + bytes(8)
