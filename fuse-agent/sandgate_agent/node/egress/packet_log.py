"""The packets that a pod's firewall refused, as the kernel logs them to a netlink socket (NFLOG)."""

import collections
import contextlib
import ipaddress
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from sandgate_agent.node.containers import ruleset
from sandgate_agent.system import descriptors

_NETLINK_NETFILTER = 12
_PACKET, _CONFIGURE = 0x400, 0x401
_REQUEST_AND_ACK = 5
_COMMAND, _MODE, _QUEUE_THRESHOLD = 1, 2, 5
_BIND, _COPY_PACKET = 1, 2
_PAYLOAD, _PREFIX = 9, 10
_MESSAGE, _ATTRIBUTE, _NETFILTER = struct.Struct("=IHHII"), struct.Struct("=HH"), struct.Struct("!BBH")
# Enough for the headers. What a packet carries is never recorded.
_COPIED_BYTES = 80
_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmp", 132: "sctp"}


class Packet(NamedTuple):
    workspace: str
    protocol: str
    address: str
    port: int | None


def open_log() -> socket.socket:
    """Call this in the pod's network namespace."""
    attributes = (
        (_COMMAND, bytes([_BIND])),
        (_MODE, struct.pack("!IBx", _COPIED_BYTES, _COPY_PACKET)),
        (_QUEUE_THRESHOLD, struct.pack("!I", 1)),
    )
    body = _NETFILTER.pack(socket.AF_UNSPEC, 0, ruleset.LOG_GROUP) + b"".join(
        (_ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value).ljust(
            _ATTRIBUTE.size + _padded(len(value)), b"\0"
        )
        for kind, value in attributes
    )
    with contextlib.ExitStack() as on_failure:
        log = on_failure.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER))
        log.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        log.send(_MESSAGE.pack(_MESSAGE.size + len(body), _CONFIGURE, _REQUEST_AND_ACK, 0, 0) + body)
        while _MESSAGE.unpack_from(answer := log.recv(4096))[1] == _PACKET:
            pass
        if code := -struct.unpack_from("=i", answer, _MESSAGE.size)[0]:
            raise OSError(code, "the kernel will not log packets")
        log.setblocking(False)
        on_failure.pop_all()
    return log


async def read(log: socket.socket) -> collections.Counter[Packet]:
    """All that have been logged, once there is one."""
    await descriptors.until_readable(log.fileno())
    found: collections.Counter[Packet] = collections.Counter()
    # The socket is empty, or it overflowed.
    with contextlib.suppress(OSError):
        while True:
            found.update(parse(log.recv(1 << 16)))
    return found


def parse(data: bytes) -> Iterator[Packet]:
    for kind, body in _items(data, _MESSAGE):
        attributes = dict(_items(body[_NETFILTER.size :], _ATTRIBUTE))
        if kind != _PACKET or (found := _destination(attributes.get(_PAYLOAD, b""))) is None:
            continue
        workspace = attributes.get(_PREFIX, b"").rstrip(b"\0").decode(errors="replace")
        yield Packet(workspace, *found)


def _items(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    """Messages and attributes both begin with their length and their type."""
    at = 0
    while at + header.size <= len(data):
        length, kind, *_ = header.unpack_from(data, at)
        if length < header.size:
            return
        yield kind, data[at + header.size : at + length]
        at += _padded(length)


def _padded(length: int) -> int:
    return (length + 3) & ~3


def _destination(packet: bytes) -> tuple[str, str, int | None] | None:
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        number, address, rest = packet[9], packet[16:20], packet[(packet[0] & 15) * 4 :]
    elif len(packet) >= 40 and packet[0] >> 4 == 6:
        number, address, rest = packet[6], packet[24:40], packet[40:]
    else:
        return None
    protocol = _PROTOCOLS.get(number, str(number))
    port = int.from_bytes(rest[2:4], "big") if protocol in ("tcp", "udp", "sctp") and len(rest) >= 4 else None
    return protocol, str(ipaddress.ip_address(address)), port
