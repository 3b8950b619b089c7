"""Paths, as tuples of names. They are never resolved on the host."""

from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import failures

Path = tuple[bytes, ...]

MAX_BYTES = 4095


def parse(text: bytes, what: str, *, limit: int = MAX_BYTES) -> Path:
    """Doubled slashes and `.` are dropped. `what` names the path in an error message."""
    path = tuple(name for name in text.split(b"/") if name not in (b"", b"."))
    if len(text) > limit:
        problem = f"has {len(text)} bytes; the limit is {limit}"
    elif 0 in text:
        problem = "has a NUL byte; no name can"
    elif b".." in path:
        problem = "has a `..`; write the path without it"
    elif (longest := max(map(len, path), default=0)) > rows.MAX_NAME:
        problem = f"has a name of {longest} bytes; the limit is {rows.MAX_NAME}"
    else:
        return path
    raise failures.bad_request(f"{what} {failures.quoted(text)} {problem}")


def check_target(target: bytes, what: str) -> None:
    if not 0 < len(target) <= rows.MAX_TARGET or 0 in target:
        raise failures.bad_request(f"{what} must have 1 to {rows.MAX_TARGET} bytes, and no NUL")


def joined(path: Path) -> bytes:
    return b"/" + b"/".join(path)


def quoted(path: Path) -> str:
    return failures.quoted(joined(path))


def within(path: Path, directory: Path) -> bool:
    return path[: len(directory)] == directory
