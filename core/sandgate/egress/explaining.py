"""What a workspace's egress says to a URL, as far as that is known without resolving its name."""

import dataclasses
import ipaddress
import urllib.parse

from sandgate import secrets
from sandgate.egress import addresses, host_names, policy

_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443, "ssh": 22}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Answer:
    allowed: bool
    # None if no rule has a say.
    layer: str | None
    rule: str | None = None
    why: str
    notes: tuple[str, ...] = ()


def explain(egress: secrets.Egress | None, url: str, *, method: str) -> Answer:
    """Raises ValueError, with the remedy."""
    try:
        parts = urllib.parse.urlsplit(url)
        host, port = parts.hostname, parts.port or _PORTS.get(parts.scheme)
    except ValueError:
        host = port = None
    if not host or not port:
        raise ValueError(
            f"{url[:80]!r} has no host and port; write it as https://HOST/PATH or tcp://HOST:PORT"
        )
    if egress is None:
        return Answer(allowed=True, layer=None, why="no egress rules are in force for this workspace")
    try:
        return _on_address(egress, ipaddress.ip_address("127.0.0.1" if host == "localhost" else host), port)
    except ValueError:
        name = host_names.canonical(host.encode(errors="backslashreplace"))
    if name is None:
        raise ValueError(f"{host[:80]!r} is not a host name; use letters, digits, dashes and single dots")
    if not egress.hosts:
        if egress.cidrs is None or (egress.cidrs and port in (egress.ports or [port])):
            raise ValueError(f"the template has no `hosts`, so the address of {name} decides; ask about that")
        return Answer(
            allowed=False, layer="template", why=f"it has no `hosts`, and no `cidrs` for port {port}"
        )
    verdict = policy.Policy(egress.hosts).on_connection(name, port)
    entry, refusal = verdict.host, verdict.refusal
    is_web, notes = parts.scheme in ("http", "https", "ws", "wss"), []
    if entry and not refusal:
        path = urllib.parse.quote(parts.path or "/", safe="/%;\\:@!$&'()*+,=", errors="surrogateescape")
        refusal = policy.request_refusal(entry, method, path.encode(), ()) if is_web else None
        if entry.is_inspected and not is_web:
            refusal = f"the template's entry {entry.name} allows only HTTP"
        if not entry.private:
            notes.append("It is refused if the name resolves to a private address.")
        if entry.credential and parts.scheme in ("https", "wss"):
            notes.append(
                f"The header {entry.credential.header} is set from Secret {entry.credential.secret}."
            )
        elif entry.credential:
            notes.append("The credential is added only over TLS.")
    return Answer(
        allowed=refusal is None,
        layer=verdict.layer,
        rule=entry.name if entry else None,
        why=refusal or "the template has an entry for it",
        notes=() if refusal else tuple(notes),
    )


def _on_address(egress: secrets.Egress, address: addresses.Address, port: int) -> Answer:
    if address.is_loopback:
        return Answer(allowed=True, layer=None, why="it is in the pod itself")
    cidr = next((each for each in egress.cidrs or () if address in ipaddress.ip_network(each)), None)
    if egress.cidrs is not None and cidr is None:
        return Answer(allowed=False, layer="template", why=f"{address} is in none of the template's `cidrs`")
    if egress.ports is not None and port not in egress.ports:
        return Answer(allowed=False, layer="template", rule=cidr, why=f"{port} is not among its `ports`")
    note = "The chart's sandboxes.blockedAddresses are still refused, unless `cidrs` names exactly one."
    return Answer(
        allowed=True, layer="template", rule=cidr, why="its `cidrs` and `ports` allow it", notes=(note,)
    )
