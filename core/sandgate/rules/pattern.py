"""The pattern language: from a rule's text to tokens over bytes, or a refusal with its remedy."""

import dataclasses
import enum
import itertools
import re

from sandgate.rules import types

MAX_NAME_BYTES = 255
SLASH = ord("/")


class InvalidPattern(ValueError):
    """The message says what is wrong and how to put it right."""


class Wild(enum.Enum):
    """A wildcard of any length."""

    STAR = "*"
    GLOBSTAR = "**"


# One byte, one byte out of a set, or a wildcard of any length.
Token = int | frozenset[int] | Wild
Name = tuple[Token, ...]

NAME_BYTES = frozenset(range(256)) - {SLASH}
ANY_NAMES: Name = (Wild.GLOBSTAR,)

_PIECE = re.compile(rb"\\.|\[(?:\\.|[^\\\]])*\]|\*+|.", re.DOTALL)
_CLASS_ITEM = re.compile(rb"(\\.|.)(?:-(\\.|.))?", re.DOTALL)
_EXTENDED_GLOB = re.compile(rb"(?<!\\)[@+*?]\([^)]*\|")
_UNSUPPORTED = {
    b"{": r"braces are not supported; write one rule for each alternative, or \{ for the character",
    b"!": r"negation with ! is not supported; add a deny rule instead, or write \! for the character",
    b"[": r"a [ is not closed within its name; add the ], or write \[ for the character",
    b"\\": r"a name ends in a lone backslash; remove it, or write \\ for the character",
}


@dataclasses.dataclass(frozen=True)
class Pattern:
    names: tuple[Name, ...]
    prefix: bytes  # all that comes before the first wildcard
    exact: bool  # it has no wildcard
    literals: int

    def lies_in(self, directory: bytes) -> bool:
        return (self.prefix + b"/" if self.exact else self.prefix).startswith(directory.rstrip(b"/") + b"/")


def parse(text: str) -> Pattern:
    names: list[Name] = []
    for part in _split(text):
        name = _parse_name(part)
        if name != ANY_NAMES or names[-1:] != [ANY_NAMES]:
            names.append(name)
    tokens = [token for name in names for token in (SLASH, *name)]
    literals = [token for token in tokens if isinstance(token, int)]
    first_wild = next((i for i, token in enumerate(tokens) if not isinstance(token, int)), len(tokens))
    return Pattern(tuple(names), bytes(literals[:first_wild]), first_wild == len(tokens), len(literals))


def required_text(parsed: Pattern) -> bytes:
    """Bytes that one name has in every path that it matches: the longest run in its last name with any."""
    for name in reversed(parsed.names):
        groups = itertools.groupby(name, key=lambda token: isinstance(token, int))
        runs = [bytes(each for each in tokens if isinstance(each, int)) for _, tokens in groups]
        if longest := max(runs, key=len):
            return longest
    return b""


def escape(path: str) -> str:
    """The pattern that matches this path alone."""
    return re.sub(r"([\\*?\[{!])", r"\\\1", path)


def example(parsed: Pattern) -> bytes:
    """One path that it matches."""
    names = (
        bytes(
            token if isinstance(token, int) else ord("x") if isinstance(token, Wild) else max(token)
            for token in name
        )
        for name in parsed.names
        if name != ANY_NAMES
    )
    return b"/" + b"/".join(names)


def _split(text: str) -> list[bytes]:
    try:
        raw = text.encode()
    except UnicodeEncodeError:
        raise InvalidPattern("it is not valid Unicode; write ? for each byte that is not UTF-8") from None
    if len(raw) > types.MAX_PATTERN_BYTES:
        raise InvalidPattern(
            f"it is {len(raw):,} bytes long and the limit is {types.MAX_PATTERN_BYTES:,}; shorten it"
        )
    if b"\0" in raw:
        raise InvalidPattern("it holds a NUL byte, which no path can; remove it")
    if raw.startswith(b"!"):
        raise InvalidPattern("negation with ! is not supported; drop the ! and use access: deny")
    if not raw.startswith(b"/"):
        raise InvalidPattern("it is not absolute; start it with the mount's path")
    if raw == b"/":
        return []
    if raw.endswith(b"/"):
        raise InvalidPattern("it ends in a slash; remove it, or end with /** to cover the contents too")
    return raw.split(b"/")[1:]


def _parse_name(part: bytes) -> Name:
    if part == b"**":
        return ANY_NAMES
    if not part:
        raise InvalidPattern("it has a doubled slash; remove one")
    if _EXTENDED_GLOB.search(part):
        raise InvalidPattern("(a|b) is not supported; write one rule for each alternative")
    name = tuple(_parse_piece(piece) for piece in _PIECE.findall(part))
    if name in (tuple(b"."), tuple(b"..")):
        raise InvalidPattern("it has a . or .. component; write the path without it")
    if sum(token is not Wild.STAR for token in name) > MAX_NAME_BYTES:
        raise InvalidPattern(
            f"one of its names is longer than the limit of {MAX_NAME_BYTES} bytes; shorten it"
        )
    return name


def _parse_piece(piece: bytes) -> Token:
    if piece in _UNSUPPORTED:
        raise InvalidPattern(_UNSUPPORTED[piece])
    if piece.startswith(b"**"):
        raise InvalidPattern("** must be a whole name; write **/*.ext for any depth, or * within one name")
    if piece == b"*":
        return Wild.STAR
    if piece == b"?":
        return NAME_BYTES
    if piece.startswith(b"["):
        return _parse_class(piece[1:-1])
    return piece[-1]


def _parse_class(body: bytes) -> frozenset[int]:
    if not body:
        raise InvalidPattern(r"a class is empty; list its characters, writing \] for a bracket")
    if body.startswith((b"!", b"^")):
        raise InvalidPattern("negated classes are not supported; list the characters that should match")
    if b"[:" in body:
        raise InvalidPattern("named classes are not supported; write ranges such as [a-z0-9]")
    if not body.isascii():
        raise InvalidPattern("a class matches one byte, so it must be ASCII; write one rule for each letter")
    members: set[int] = set()
    for low, high in _CLASS_ITEM.findall(body):
        first, last = low[-1], (high or low)[-1]
        if first > last:
            raise InvalidPattern(f"the range {first:c}-{last:c} runs backwards; write {last:c}-{first:c}")
        members.update(range(first, last + 1))
    return NAME_BYTES & members
