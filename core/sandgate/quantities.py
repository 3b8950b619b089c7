"""Kubernetes quantities, such as 20Gi."""

import decimal
import re

_FORM = re.compile(r"(\d{1,19}(?:\.\d{1,9})?)([KMGTPE]i|[kMGTPE]?)", re.ASCII)
_POWERS = "KMGTPE"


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
