"""Paths in a Drive, and how they are shown."""

from sandgate_cli import text

ROOT = b"/"


def parts(path: bytes) -> list[bytes]:
    """They sort in the order of a recursive listing."""
    return path[1:].split(b"/") if path != ROOT else []


def join(directory: bytes, name: bytes) -> bytes:
    return directory.rstrip(b"/") + b"/" + name


def name(path: bytes) -> bytes:
    return path.rpartition(b"/")[2]


def beneath(directory: bytes, path: bytes) -> bytes | None:
    """The way down to `path`, if it is clean and leads nowhere else."""
    prefix = join(directory, b"")
    rest = path.removeprefix(prefix)
    clean = b"\0" not in rest and not {b"", b".", b".."} & set(rest.split(b"/"))
    return rest if path.startswith(prefix) and clean else None


def shown(path: bytes) -> str:
    return text.plain(path.decode(errors="backslashreplace"))
