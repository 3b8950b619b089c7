"""Which addresses an allowed name may lead to, and those that stand in for names inside a pod."""

import ipaddress
from collections.abc import Collection

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

# A workspace's look-ups are answered from these, so a connection's address says which name was meant.
# The first is set aside for benchmarks (RFC 2544), and is routed nowhere.
STAND_INS = ipaddress.IPv4Network("198.18.0.0/15"), ipaddress.IPv6Network("fd73:6761:7465::/111")

# Not `is_private`, whose answers differ between versions of Python, and which leaves out 100.64.0.0/10.
_PRIVATE = tuple(
    map(
        ipaddress.IPv4Network,
        (
            *("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12"),
            *("192.0.0.0/24", "192.168.0.0/16", "198.18.0.0/15", "224.0.0.0/3"),
        ),
    )
)
_GLOBAL_IPV6 = ipaddress.IPv6Network("2000::/3")
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")


def destination(address: Address) -> Address:
    """Where packets for it end up: some IPv6 addresses carry an IPv4 one."""
    if isinstance(address, ipaddress.IPv4Address):
        return address
    if address in _NAT64:
        return ipaddress.IPv4Address(address.packed[-4:])
    return address.ipv4_mapped or address.sixtofour or (address.teredo[1] if address.teredo else address)


def is_private(address: Address) -> bool:
    reached = destination(address)
    return any(reached in each for each in _PRIVATE) if reached.version == 4 else reached not in _GLOBAL_IPV6


def refusal(address: Address, *, private: bool, blocked: Collection[str]) -> str | None:
    """Why a host's entry does not let it be dialled at this address."""
    if str(destination(address)) in blocked:
        return f"it resolves to {address}, which no sandbox may reach"
    if is_private(address) and not private:
        return f"it resolves to the private address {address}, and its entry has no `private: true`"
    return None


def endpoint(text: str) -> tuple[str, int]:
    """A name server's address and port, from `ADDRESS`, `IPV4:PORT` or `[IPV6]:PORT`. Raises ValueError."""
    has_port = text.count(":") == 1 or "]:" in text
    address, _, port = text.rpartition(":") if has_port else (text, "", "53")
    return str(ipaddress.ip_address(address.strip("[]"))), int(port)
