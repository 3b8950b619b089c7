"""Absolute paths in manifests."""

import posixpath

MAX_NAME_BYTES = 255
MAX_PATH_BYTES = 1024


def require_clean(path: str) -> str:
    """Return an absolute, clean path as it is; refuse any other, and suggest its clean form."""
    if "\0" in path:
        raise ValueError("contains a NUL character; remove it")
    clean = posixpath.normpath("/" + path.lstrip("/"))
    if not path.startswith("/"):
        raise ValueError(f"{path!r} is not absolute; write {clean!r}")
    if path != clean:
        raise ValueError(f"{path!r} has '.', '..' or a doubled or trailing slash; write {clean!r}")
    if len(path.encode()) > MAX_PATH_BYTES:
        raise ValueError(f"is longer than {MAX_PATH_BYTES:,} bytes; shorten it")
    if any(len(name.encode()) > MAX_NAME_BYTES for name in path.split("/")):
        raise ValueError(f"has a name longer than {MAX_NAME_BYTES} bytes; shorten it")
    return path


def contains(outer: str, inner: str) -> bool:
    """Whether `inner` is `outer` or lies beneath it."""
    return inner == outer or inner.startswith(outer.rstrip("/") + "/")


def overlap(one: str, other: str) -> bool:
    return contains(one, other) or contains(other, one)
