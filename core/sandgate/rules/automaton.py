"""Many patterns as one automaton, whose state is an integer with a bit for each token.

A path is read as its names, each followed by a slash. A set bit means that the token is due next.
Every pattern advances in the same few integer operations, and nothing ever backtracks.
"""

import collections
import dataclasses
from collections.abc import Iterable

from sandgate.rules import pattern


@dataclasses.dataclass(frozen=True)
class Span:
    """The bits of one pattern."""

    first: int
    end: int  # set between names when the pattern matches the path so far
    prefix_directories: tuple[int, ...]  # set at the directories that its literal prefix passes through
    after_names: tuple[int, ...]  # set just after any of its names but the last, and but `**`


def mask(bits: Iterable[int]) -> int:
    packed = bytearray()
    for bit in bits:
        if bit >> 3 >= len(packed):
            packed.extend(bytes((bit >> 3) + 1 - len(packed)))
        packed[bit >> 3] |= 1 << (bit & 7)
    return int.from_bytes(packed, "little")


class Automaton:
    def __init__(self, patterns: Iterable[tuple[pattern.Pattern, bool]]) -> None:
        """Each pattern comes with whether it also matches everything beneath its matches."""
        self.spans: list[Span] = []
        bits: dict[pattern.Token, list[int]] = collections.defaultdict(list)
        sticky: list[int] = []
        bit = 0
        for parsed, covers_beneath in patterns:
            first, directories, after_names = bit, [], []
            for depth, name in enumerate(parsed.names, start=1):
                # `**` is thus an entry bit, and a slash that waits through any bytes.
                for token in (*name, pattern.SLASH):
                    bits[token].append(bit)
                    bit += 1
                if depth < parsed.prefix.count(b"/"):
                    directories.append(bit)
                if name != pattern.ANY_NAMES and depth < len(parsed.names):
                    after_names.append(bit)
            if covers_beneath:
                sticky.append(bit)
            self.spans.append(Span(first, bit, tuple(directories), tuple(after_names)))
            bit += 1

        self._stars = mask(bits.pop(pattern.Wild.STAR, ()))
        self._globstars = mask(bits.pop(pattern.Wild.GLOBSTAR, ()))
        self._waits_anywhere = self._globstars << 1 | mask(sticky)
        self._waits_in_name = self._waits_anywhere | self._stars
        self._takes = [0] * 256
        for token, positions in bits.items():
            assert not isinstance(token, pattern.Wild)
            where = mask(positions)
            for byte in (token,) if isinstance(token, int) else token:
                self._takes[byte] |= where
        self.start = self._skip_wildcards(mask(span.first for span in self.spans))

    def read(self, state: int, byte: int) -> int:
        waits = self._waits_anywhere if byte == pattern.SLASH else self._waits_in_name
        return self._skip_wildcards((state & self._takes[byte]) << 1 | state & waits)

    def read_pattern(self, other: pattern.Pattern) -> int:
        """Bits that are set after every path that `other` matches. It may miss some, but adds none."""
        state = self.start
        for name in other.names:
            for token in name:
                if token is pattern.Wild.GLOBSTAR:
                    state &= self._waits_anywhere
                elif token is pattern.Wild.STAR:
                    state = self._skip_wildcards(state & self._waits_in_name)
                elif isinstance(token, int):
                    state = self.read(state, token)
                else:
                    taken = state
                    for byte in token:
                        taken &= self._takes[byte]
                    state = self._skip_wildcards(taken << 1 | state & self._waits_in_name)
            state = self.read(state, pattern.SLASH)
        return state

    def _skip_wildcards(self, state: int) -> int:
        # One pass is enough: the parser leaves no two wildcards of a kind side by side.
        entered = state & self._globstars
        state |= entered << 1 | entered << 2
        return state | (state & self._stars) << 1
