"""Sizes such as 20Gi, and durations such as 5m."""

import decimal
import re

_FORM = re.compile(r"(\d{1,19}(?:\.\d{1,9})?)([KMGTPE]i|[kMGTPE]?)", re.ASCII)
_POWERS = "KMGTPE"
_DURATION = re.compile("".join(rf"(?:(\d{{1,7}}){unit})?" for unit in "dhms"), re.ASCII)
_SECONDS = 86400, 3600, 60, 1


def to_bytes(quantity: str | int) -> int:
    match = _FORM.fullmatch(str(quantity))
    if match is None:
        raise ValueError(f"{quantity!r} is not a size; write it as 500Mi, 20Gi or a number of bytes")
    number, unit = match.groups()
    base = 1024 if unit.endswith("i") else 1000
    power = _POWERS.index(unit[0].upper()) + 1 if unit else 0
    size = int(decimal.Decimal(number) * base**power)
    if not 0 < size < 2**63:
        raise ValueError(f"{quantity!r} is out of range; give at least 1 byte and less than 8Ei")
    return size


def to_seconds(duration: str) -> int:
    match = _DURATION.fullmatch(duration)
    seconds = (
        sum(int(part or 0) * unit for part, unit in zip(match.groups(), _SECONDS, strict=True))
        if match
        else 0
    )
    if not seconds:
        raise ValueError(f"{duration[:80]!r} is not a duration; write it as 30s, 5m, 1h30m or 7d")
    return seconds


def size_text(count: int) -> str:
    """As a manifest would have it, to three digits or so."""
    power = min(max(count.bit_length() - 1, 0) // 10, len(_POWERS))
    return f"{count / 1024**power:.4g}{_POWERS[power - 1]}i" if power else str(count)
