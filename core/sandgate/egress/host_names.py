"""Host names: the one form in which they are judged and dialled, and the patterns that match them."""

import re
from collections.abc import Iterator, Sequence

MAX_BYTES = 253

_LABEL = re.compile(rb"[a-z0-9_-]{1,63}")
# Resolvers read a name that ends in a number, such as 127.1 or 0x7f000001, as an address.
_NUMBER = re.compile(rb"\d+|0x[0-9a-f]*")
_AUTHORITY = re.compile(rb"(.*?)(?::(\d{1,5}))?", re.DOTALL)
_SHOWN_BYTES = 300


def from_labels(labels: Sequence[bytes]) -> str | None:
    """The name in lower case and with no last dot, or None if these are not a host name's labels."""
    lowered = [each.lower() for each in labels]
    if not lowered or not all(map(_LABEL.fullmatch, lowered)) or _NUMBER.fullmatch(lowered[-1]):
        return None
    name = b".".join(lowered)
    return name.decode() if len(name) <= MAX_BYTES else None


def canonical(raw: bytes) -> str | None:
    return from_labels(raw.removesuffix(b".").split(b"."))


def split_port(authority: bytes) -> tuple[bytes, int | None]:
    """A `Host` header's two parts."""
    found = _AUTHORITY.fullmatch(authority)
    assert found is not None
    return found[1], int(found[2]) if found[2] else None


def shown(raw: bytes, *, most: int = _SHOWN_BYTES) -> str:
    """Hostile bytes as one short word of printable ASCII."""
    text = re.sub(rb"[^!-~]", lambda match: b"%%%02X" % match[0][0], raw[:most]).decode()
    return text + "..." * (len(raw) > most)


def patterns_of(name: str) -> Iterator[str]:
    """Every pattern that matches all that this name or pattern does, the most specific first."""
    yield name
    while name := name.partition(".")[2]:
        yield f"*.{name}"


def require_pattern(text: str) -> str:
    """Raises ValueError, with the remedy."""
    base, said = text.removeprefix("*."), repr(text[:80])
    if "/" in text or text.count(":") == 1:
        raise ValueError(f"{said} is not only a name; write it as example.com, with no scheme, port or path")
    if "*" in base:
        raise ValueError(f"{said} has a * that is not its first label; write it as *.example.com")
    if not text.isascii():
        raise ValueError(f"{said} is not ASCII; write its xn-- form")
    if ":" in base or _NUMBER.fullmatch(base.rpartition(".")[2].encode()):
        raise ValueError(f"{said} is an address; list it in `cidrs`")
    name = canonical(base.encode())
    if name is None:
        raise ValueError(f"{said} is not a host name; use letters, digits, dashes and single dots")
    if name != base:
        raise ValueError(f"{said} has capitals or a last dot; write {text.removesuffix(base)}{name}")
    if "." not in name:
        example = "*.example.com" if base != text else f"{name}.NAMESPACE.svc.cluster.local"
        raise ValueError(f"{said} is too short; write a whole name, such as {example}")
    return text
