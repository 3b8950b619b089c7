"""Wording and layout for people."""

import datetime
import sys
from collections.abc import Sequence

from sandgate.client._text import plain as plain

_UNITS = ("d", 86400), ("h", 3600), ("m", 60), ("s", 1)


def plain_lines(text: str) -> str:
    return "\n".join(map(plain, text.split("\n")))


def warn(message: str) -> None:
    print(f"warning: {plain(message)}", file=sys.stderr)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def duration(seconds: float) -> str:
    """To two units at most, as 3d4h or 5m."""
    left = max(0, int(seconds))
    parts: list[str] = []
    for unit, length in _UNITS:
        count, left = divmod(left, length)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2]) or "0s"


def since(timestamp: str, now: datetime.datetime) -> float:
    return (now - datetime.datetime.fromisoformat(timestamp)).total_seconds()


def moment(timestamp: str, now: datetime.datetime) -> str:
    passed = since(timestamp, now)
    return f"{duration(passed)} ago" if passed >= 0 else f"in {duration(-passed)}"


def local_minute(seconds: float) -> str | None:
    """None for a file's time that no calendar has."""
    try:
        return f"{datetime.datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M}"
    except (OSError, OverflowError, ValueError):
        return None


def table(rows: Sequence[Sequence[str]], *, gap: int = 3) -> list[str]:
    cells = [list(map(plain, row)) for row in rows]
    widths = [max(map(len, column)) + gap for column in zip(*cells, strict=True)]
    return ["".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
