"""What admission says of a list of rules: faults refuse it, and warnings let it through."""

import dataclasses
from collections.abc import Sequence

from sandgate.rules import automaton, pattern, types

_QUOTED_CHARACTERS = 80
# Comparing costs the bytes of the allows times those of the denies. Warnings are only advice, so a list
# that is near every limit at once goes partly without, rather than hold up admission for seconds.
_COMPARISON_BUDGET = 300_000_000


@dataclasses.dataclass(frozen=True)
class Finding:
    index: int
    message: str


def faults(rules: Sequence[types.Rule], *, mount_path: str) -> list[Finding]:
    if (count := len(rules) + sum(len(each.exceptions) for each in rules)) > types.MAX_RULES:
        message = (
            f"there are {count:,} rules{' and exceptions' * (count > len(rules))} and the limit is "
            f"{types.MAX_RULES} a mount; "
            "merge some with wildcards"
        )
        return [Finding(min(types.MAX_RULES, len(rules) - 1), message)]
    found = []
    for index, rule in enumerate(rules):
        try:
            parse(rule, mount_path=mount_path)
        except pattern.InvalidPattern as error:
            found.append(Finding(index, str(error)))
    return found


def warnings(rules: Sequence[types.Rule], *, mount_path: str) -> list[Finding]:
    """Rules that can never take effect. Faulty rules are left to `faults`."""
    valid: list[tuple[int, types.Rule, pattern.Pattern]] = []
    for index, rule in enumerate(rules[: types.MAX_RULES]):
        try:
            valid.append((index, rule, parse(rule, mount_path=mount_path)))
        except pattern.InvalidPattern:
            continue
    denials = [(rule, parsed) for _, rule, parsed in valid if rule.denies and not rule.exceptions]
    denied = automaton.Automaton((parsed, True) for _, parsed in denials)
    read_only = {parsed for _, rule, parsed in valid if rule.access == "ro"}

    found = []
    budget, deny_bytes = _COMPARISON_BUDGET, sum(len(rule.path) for rule, _ in denials)
    for index, rule, parsed in valid:
        if rule.denies:
            budget -= len(rule.globs) ** 2 if rule.exceptions else 0
            if rule.exceptions and budget >= 0 and _is_all_excepted(rule, parsed):
                why = "its exceptions cover all of it; narrow them, or remove it"
                found.append(Finding(index, f"{quote(rule.path)} can never take effect: {why}"))
            continue
        budget -= len(rule.path) * deny_bytes
        state = denied.read_pattern(parsed) if budget >= 0 else 0
        covering = [by for (by, _), span in zip(denials, denied.spans, strict=True) if state >> span.end & 1]
        if covering:
            why = f"the deny rule {quote(covering[0].path)} covers it and always wins; narrow that rule"
        elif rule.access == "rw" and parsed in read_only:
            why = "the same path is also ro, which wins a tie; remove that rule"
        else:
            continue
        found.append(Finding(index, f"{quote(rule.path)} can never take effect: {why}, or remove this one"))
    return found


def _is_all_excepted(rule: types.Rule, parsed: pattern.Pattern) -> bool:
    subtrees = (
        each for each in map(pattern.parse, rule.exceptions) if each.names[-1:] == (pattern.ANY_NAMES,)
    )
    excepted = automaton.Automaton((each, True) for each in subtrees)
    state = excepted.read_pattern(parsed)
    return any(state >> span.end & 1 for span in excepted.spans)


def parse(rule: types.Rule, *, mount_path: str) -> pattern.Pattern:
    """The rule's pattern, if the rule is valid on this mount."""
    parsed = _parse(rule.path, mount_path)
    if rule.exceptions and not rule.denies:
        raise pattern.InvalidPattern(
            f"{quote(rule.path)}: only deny and hidden can have an except; give those paths a rule of "
            "their own"
        )
    for each in rule.exceptions:
        try:
            _parse(each, mount_path)
        except pattern.InvalidPattern as error:
            raise pattern.InvalidPattern(f"except {error}") from None
    return parsed


def _parse(glob: str, mount_path: str) -> pattern.Pattern:
    try:
        parsed = pattern.parse(glob)
    except pattern.InvalidPattern as error:
        raise pattern.InvalidPattern(f"{quote(glob)}: {error}") from None
    if not parsed.lies_in(mount_path.encode()):
        raise pattern.InvalidPattern(
            f"{quote(glob)}: it reaches outside the mount; start it with {pattern.escape(mount_path)}/"
        )
    return parsed


def quote(text: str) -> str:
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:_QUOTED_CHARACTERS])
    return f'"{shown}..."' if len(text) > _QUOTED_CHARACTERS else f'"{shown}"'
