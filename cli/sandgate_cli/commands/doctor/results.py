"""The outcome of one check."""

import dataclasses
import re
from typing import Literal

from sandgate import ApiError

REINSTALL = "install the chart again: helm upgrade --install sandgate charts/sandgate"


@dataclasses.dataclass(frozen=True)
class Result:
    check: str
    status: Literal["ok", "warn", "fail", "skipped"]
    message: str
    remedy: str | None = None
    node: str | None = None


def forbidden(error: ApiError) -> str | None:
    """What RBAC does not let the caller do. A webhook or a quota can answer 403 too."""
    found = re.search(r'cannot (\w+) (?:resource|path) "([^"]*)"', str(error))
    return f"{found[1]} {found[2]}" if found and error.code == 403 else None


def unanswered(check: str, error: ApiError, *, remedy: str) -> Result:
    if action := forbidden(error):
        return Result(check, "skipped", f"you may not {action}")
    return Result(check, "fail", str(error), remedy)


def version(written: str) -> tuple[int, int] | None:
    found = re.match(r"v?(\d+)\.(\d+)", written)
    return (int(found[1]), int(found[2])) if found else None
