"""The verdict of all of a mount's layers on a path.

A `Position` is what the rules know after reading a path. Callers keep one for each directory and
step from it by name. Steps are remembered byte by byte, so a warm step costs the same for any
number of rules; past a memory budget they are forgotten and worked out again.
"""

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sandgate.rules import automaton, lint, pattern, types

MEMORY_BUDGET = 4 << 20
_POSITION_BYTES, _STEP_BYTES = 400, 48


class Level(enum.IntEnum):
    DENY = 0
    PASS = 1  # no rule matches, but one could beneath: a directory can be entered and listed
    READ = 2
    WRITE = 3


_LEVELS = {"hidden": Level.DENY, "deny": Level.DENY, "ro": Level.READ, "rw": Level.WRITE}


@dataclasses.dataclass(frozen=True, slots=True)
class Verdict:
    """A layer without a rule means that none of that layer's rules matched."""

    level: Level
    layer: str | None = None
    rule: types.Rule | None = None

    @property
    def hides(self) -> bool:
        """What it refuses is to look absent."""
        return self.rule is not None and self.rule.access == "hidden"


UNRESTRICTED = Verdict(Level.WRITE)


class InvalidRules(ValueError):
    pass


class Position:
    """The state of the rules after reading a path."""

    __slots__ = ("_policy", "_settled", "_state", "_steps", "all_writable", "no_symlink", "verdict")

    verdict: Verdict
    no_symlink: Verdict | None  # the rule that forbids a symlink here
    all_writable: bool  # every path beneath is rw, and may be a symlink

    def __init__(self, policy: "Policy", state: int) -> None:
        self._policy = policy
        self._state = state
        self._steps: dict[int, Position] = {}
        self._settled = False

    def child(self, name: bytes) -> "Position":
        if self._settled:
            return self
        position = self
        for byte in name + b"/":
            position = position._steps.get(byte) or self._policy._step(position, byte)
        return position


class Policy:
    """All of a mount's rules, compiled."""

    def __init__(self, layers: Sequence[types.Layer], *, mount_path: str) -> None:
        for layer in layers:
            for fault in lint.faults(layer.rules, mount_path=mount_path):
                raise InvalidRules(f"{layer.name} acls[{fault.index}]: {fault.message}")
        ranked = [_ranked(layer.rules) for layer in layers]
        every = [each for rules in ranked for each in rules]
        exceptions = [(pattern.parse(glob), False) for rule, _ in every for glob in rule.exceptions]
        self._automaton = automaton.Automaton(
            [*((parsed, rule.denies) for rule, parsed in every), *exceptions]
        )
        spans, excepted = iter(self._automaton.spans), iter(self._automaton.spans[len(every) :])
        self._layers = [
            _Layer(layer.name, [(rule, parsed, next(spans)) for rule, parsed in rules], excepted)
            for layer, rules in zip(layers, ranked, strict=True)
        ]
        self._excepting = [each for layer in self._layers for each in layer.excepting]
        self._positions: dict[int, Position] = {}
        self._spent = 0
        # Counts the times that the budget ran out: whoever keeps many positions should drop them then.
        self.evictions = 0
        self._top = self._judge(Position(self, self._close(self._automaton.start)))
        self.mount_path = mount_path.encode()
        self.root = self.at(self.mount_path)
        texts = frozenset(pattern.required_text(parsed) for rule, parsed in every if rule.denies)
        is_open = all(layer.all_matched(self.root._state) for layer in self._layers)
        # Beneath the mount, a path that cannot be read has one of these in a name. None if it need not.
        self.denied_texts = texts if is_open and not any(each in self.mount_path for each in texts) else None

    def at(self, path: bytes) -> Position:
        """The position of a clean absolute path."""
        position = self._top
        for name in path.split(b"/"):
            if name:
                position = position.child(name)
        return position

    def _step(self, origin: Position, byte: int) -> Position:
        if self._spent > MEMORY_BUDGET:
            for known in (self._top, *self._positions.values()):
                known._steps.clear()
            self._positions.clear()
            self._spent = 0
            self.evictions += 1
        state = self._automaton.read(origin._state, byte)
        target = self._remember(self._close(state) if byte == pattern.SLASH else state, None)
        if byte == pattern.SLASH and not hasattr(target, "verdict"):
            self._judge(target)
        # A position that outlived an eviction rejoins the table, so the next one clears its steps too.
        self._remember(origin._state, origin)._steps[byte] = target
        self._spent += _STEP_BYTES
        return target

    def _close(self, state: int) -> int:
        """Nothing beneath a directory that is denied can be reached, so no exception applies there."""
        for each in self._excepting:
            if state & each.end and not state & (each.matched | each.on_the_way):
                state &= ~each.bits
        return state

    def _remember(self, state: int, position: Position | None) -> Position:
        known = self._positions.get(state)
        if known is None:
            known = self._positions[state] = position or Position(self, state)
            self._spent += _POSITION_BYTES + state.bit_length() // 7
        return known

    def _judge(self, position: Position) -> Position:
        state, layers = position._state, self._layers
        verdicts = [layer.verdict(state) for layer in layers]
        # Of equally strict layers the last is named: it is the one nearest to the user.
        position.verdict = min(
            reversed(verdicts), key=lambda each: (each.level, not each.hides), default=UNRESTRICTED
        )
        position.no_symlink = next(filter(None, (layer.no_symlink(state) for layer in layers)), None)
        position.all_writable = all(layer.all_writable(state) for layer in layers)
        position._settled = all(layer.settled(state) for layer in layers)
        return position


class _Excepting(NamedTuple):
    """Masks for one rule that has exceptions."""

    end: int
    bits: int  # of all its exceptions
    matched: int
    on_the_way: int  # this directory is one that an exception names
    passing: Verdict


class _Layer:
    """Masks over one layer's bits. Its rules lie weakest first, so the highest set bit decides."""

    def __init__(
        self,
        name: str,
        rules: list[tuple[types.Rule, pattern.Pattern, automaton.Span]],
        exceptions: Iterator[automaton.Span],
    ) -> None:
        self.excepting: list[_Excepting] = []
        self._unmatched = Verdict(Level.DENY, name)
        self._passable = Verdict(Level.PASS, name)
        self._verdicts: dict[int, Verdict] = {}
        self._ends = self._allowing = self._limiting = self._guards = self._covers = self._changing = 0
        self._open_ended = 0
        for rule, parsed, span in rules:
            for bit in (span.end, *span.prefix_directories):
                self._verdicts[bit] = Verdict(_LEVELS[rule.access], name, rule)
            unfinished = (1 << span.end) - (1 << span.first)
            open_ended = 1 << span.end - 1 if parsed.names[-1:] == (pattern.ANY_NAMES,) else 0
            self._ends |= 1 << span.end
            self._changing |= unfinished & ~open_ended
            if theirs := [next(exceptions) for _ in rule.exceptions]:
                bits = (2 << theirs[-1].end) - (1 << theirs[0].first)
                matched = automaton.mask(each.end for each in theirs)
                on_the_way = automaton.mask(bit for each in theirs for bit in each.after_names)
                self.excepting.append(
                    _Excepting(1 << span.end, bits, matched, on_the_way, Verdict(Level.PASS, name, rule))
                )
                self._changing |= bits
            if not rule.denies:
                self._allowing |= unfinished
                self._open_ended |= open_ended
                self._changing |= 0 if open_ended else 1 << span.end
            if rule.access == "rw":
                self._covers |= open_ended
            else:
                self._limiting |= unfinished | 1 << span.end
                self._guards |= automaton.mask(span.prefix_directories)

    def verdict(self, state: int) -> Verdict:
        matched, passing = state & self._ends, None
        for each in self.excepting:
            if matched & each.end and state & (each.matched | each.on_the_way):
                matched &= ~each.end
                passing = passing if state & each.matched else each.passing
        if matched:
            found = self._verdicts[matched.bit_length() - 1]
        else:
            found = self._passable if state & self._allowing else self._unmatched
        return passing if passing and found.level >= Level.PASS else found

    def no_symlink(self, state: int) -> Verdict | None:
        guards = state & self._guards
        return self._verdicts[guards.bit_length() - 1] if guards else None

    def all_writable(self, state: int) -> bool:
        return (state & self._covers).bit_length() > (state & self._limiting).bit_length()

    def all_matched(self, state: int) -> bool:
        return bool(state & self._open_ended)

    def settled(self, state: int) -> bool:
        return not state & self._changing


def _ranked(rules: Sequence[types.Rule]) -> list[tuple[types.Rule, pattern.Pattern]]:
    parsed = [(rule, pattern.parse(rule.path)) for rule in rules]
    shapes = {shape.names for _, shape in parsed}

    def strength(item: tuple[types.Rule, pattern.Pattern]) -> tuple[bool, bool, int, bool, int, bool, str]:
        rule, shape = item
        # `dir/**` matches `dir` without using the slash in its prefix, so that slash must not beat `dir`.
        slash = shape.exact and (*shape.names, pattern.ANY_NAMES) in shapes
        return (
            rule.denies,
            rule.access == "hidden",
            len(shape.prefix) + slash,
            pattern.ANY_NAMES not in shape.names,
            shape.literals,
            rule.access == "ro",
            rule.path,
        )

    return sorted(parsed, key=strength)
