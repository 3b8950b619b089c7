"""Whether anything is connected to a pod, or from it, as its network namespace's tables show."""

import contextlib
import ipaddress
import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

_ESTABLISHED = b"01"


class Socket(NamedTuple):
    # As a descriptor names it.
    name: str
    port: int
    is_established: bool
    peer: ipaddress.IPv4Address | ipaddress.IPv6Address
    address: ipaddress.IPv4Address | ipaddress.IPv6Address


def tcp_sockets(pid: int) -> Iterator[Socket]:
    """All in that process's network namespace."""
    for table in ("tcp", "tcp6"):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/net/{table}", "rb") as file:
            for row in map(bytes.split, file.readlines()[1:]):
                (own, port), peer = row[1].split(b":"), row[2].partition(b":")[0]
                yield Socket(
                    f"socket:[{int(row[9])}]",
                    int(port, 16),
                    row[3] == _ESTABLISHED,
                    _address(peer),
                    _address(own),
                )


def _address(text: bytes) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """The kernel prints each 32 bits as a number of this machine."""
    words = [int(text[at : at + 8], 16) for at in range(0, len(text), 8)]
    found = ipaddress.ip_address(struct.pack(f"={len(words)}I", *words))
    return getattr(found, "ipv4_mapped", None) or found


def descriptors_of(pid: int) -> Iterator[str]:
    with contextlib.suppress(OSError), os.scandir(f"/proc/{pid}/fd") as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                yield os.readlink(entry.path)


def any_open(launcher: int, processes: list[int]) -> bool:
    """One between two of the pod's own processes does not count. A port-forward has one end outside."""
    established = [
        each for each in tcp_sockets(launcher) if each.is_established and each.name != "socket:[0]"
    ]
    if any(not each.peer.is_loopback and each.peer != each.address for each in established):
        return True
    held = {name for pid in processes if established for name in descriptors_of(pid)}
    return any(each.name not in held for each in established)
