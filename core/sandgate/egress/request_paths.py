"""Matching a request's path against a rule, however the server will read it."""

import functools
import re
import urllib.parse

from sandgate.rules import automaton, pattern

MAX_BYTES = 8 << 10

_DECODINGS = 3
_PLAIN = re.compile(rb"/[!-~]*")
# %u002e is how IIS spells a dot.
_UNSAFE = re.compile(rb"[\x00-\x1f\x7f]|%u[0-9a-f]{4}", re.IGNORECASE)
_DOTS = re.compile(rb"\s*\.[.\s]*([;?#].*)?", re.DOTALL)

Reading = tuple[bytes, ...]


class Ambiguous(ValueError):
    """Servers differ on which path this is. The message says why."""


def readings(path: bytes) -> set[Reading]:
    """The names that the path may stand for. Servers differ in how often they decode it, and what splits it.

    A rule has to match every one. A path that could climb out of a folder in any of them is refused.
    """
    if len(path) > MAX_BYTES:
        raise Ambiguous(f"its path is longer than {MAX_BYTES >> 10} KiB")
    if not _PLAIN.fullmatch(path) or b"#" in path:
        raise Ambiguous("its path is not absolute, printable ASCII with no #")
    # The usual server splits first, so %2f is part of a name.
    found = {tuple(urllib.parse.unquote_to_bytes(each).replace(b"/", b"%2f") for each in path.split(b"/"))}
    for _ in range(_DECODINGS):
        path = urllib.parse.unquote_to_bytes(path)
        found.add(tuple(re.split(rb"[/\\]", path)))
    if urllib.parse.unquote_to_bytes(path) != path or _UNSAFE.search(path) or not _is_utf8(path):
        raise Ambiguous("its path has an encoding that servers read in different ways")
    if any(_DOTS.fullmatch(name) for reading in found for name in reading):
        raise Ambiguous("its path has a . or .. in it")
    # Servlet containers drop what follows a semicolon, and a server that decodes first stops at a ? or a #.
    found |= {tuple(name.partition(b";")[0] for name in reading) for reading in found}
    found.add(tuple(re.split(rb"[/\\]", re.split(rb"[?#]", path)[0])))
    return {tuple(filter(None, reading)) for reading in found}


def _is_utf8(path: bytes) -> bool:
    return path.decode(errors="replace").encode() == path


def matches(glob: str, reading: Reading) -> bool:
    machine = _compiled(glob)
    state = machine.start
    for byte in b"".join(name + b"/" for name in reading):
        if not (state := machine.read(state, byte)):
            return False
    return bool(state >> machine.spans[0].end & 1)


@functools.lru_cache(maxsize=1024)
def _compiled(glob: str) -> automaton.Automaton:
    return automaton.Automaton([(pattern.parse(glob), False)])


def require_glob(text: str) -> str:
    """Raises ValueError, with the remedy."""
    if not text.startswith("/"):
        raise ValueError(f"{text[:80]!r} does not start with a slash; write it as /v1/**")
    if re.search(r"%[0-9a-fA-F]{2}|\?.*=", text):
        raise ValueError(f"{text[:80]!r} would never match; write the path decoded, and with no query")
    try:
        pattern.parse(text)
    except pattern.InvalidPattern as error:
        raise ValueError(f"{text[:80]!r} is not valid: {error}") from None
    return text
