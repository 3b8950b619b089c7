"""Path rules as a caller gives them, and what they make of a Sandbox's `spec.mounts`."""

import typing
from collections.abc import Container, Iterable, Mapping, Sequence, Sized
from typing import Any

from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument
from sandgate.rules import lint, pattern
from sandgate.rules.types import MAX_RULES, Access, Rule

# Patterns, each with its access or with `access` and `except`; or a list as a manifest has it.
Acls = Mapping[str, str | Mapping[str, Any]] | Sequence[Rule | Mapping[str, Any]]
# By mount point. None removes the rules.
Wanted = Mapping[str, Sequence[Rule] | None]
# For the 32 mounts that a Sandbox can have. Admission judges each mount's.
_MOST_RULES = 32 * MAX_RULES


def parse(given: Acls) -> list[Rule]:
    if isinstance(given, Sized) and len(given) > _MOST_RULES:
        said = f"acls: there are {len(given):,} rules and the limit is {MAX_RULES} a mount"
        raise InvalidArgument(f"{said}; merge some with wildcards")
    if isinstance(given, Mapping):
        given = [
            {**(each if isinstance(each, Mapping) else {"access": each}), "path": path}
            for path, each in given.items()
        ]
    return [_rule(each.to_json() if isinstance(each, Rule) else each) for each in given]


def _rule(rule: object) -> Rule:
    if not isinstance(rule, Mapping) or rule.keys() - {"except"} != {"path", "access"}:
        raise InvalidArgument(f'acls: {rule!r} is not a rule; write them as {{"/workspace/**": "rw"}}')
    path, access, exceptions = rule["path"], rule["access"], rule.get("except") or ()
    if not isinstance(path, str) or access not in typing.get_args(Access):
        raise InvalidArgument(f"acls: {path!r} has {access!r}; give each pattern rw, ro, deny or hidden")
    if not isinstance(exceptions, list | tuple) or not all(isinstance(each, str) for each in exceptions):
        raise InvalidArgument(f"acls: the except of {path!r} is {exceptions!r}; give a list of globs")
    return Rule(path, access, tuple(exceptions))


def mount_of(rule: Rule, mount_paths: Iterable[str]) -> str | None:
    try:
        parsed = pattern.parse(rule.path)
    except pattern.InvalidPattern as error:
        raise InvalidArgument(f"{rule.access} {rule.path[:80]!r}: {error}") from error
    return next((each for each in mount_paths if parsed.lies_in(each.encode())), None)


def by_mount(rules: Sequence[Rule], mount_paths: Sequence[str]) -> dict[str, list[Rule]]:
    """No rules at all deny every mount, as an empty list does in a manifest."""
    found: dict[str, list[Rule]] = {} if rules else {path: [] for path in mount_paths}
    for rule in rules:
        if (path := mount_of(rule, mount_paths)) is None:
            starts = " or ".join(f"{pattern.escape(each)}/" for each in mount_paths)
            raise InvalidArgument(
                f"{rule.access} {rule.path!r}: it reaches outside the mount; start it with {starts}"
            )
        found.setdefault(path, []).append(rule)
    return found


def rules_at(mounts: Sequence[Json], path: str) -> list[Rule] | None:
    acls = next((each.get("acls") for each in mounts if each["mountPoint"] == path), None)
    return None if acls is None else list(map(_rule, acls))


def as_patterns(mounts: Sequence[Json]) -> dict[str, Any]:
    """An empty list denies all, and of two rules with one pattern the stricter wins."""
    found: dict[str, Rule] = {}
    for path in (each["mountPoint"] for each in mounts if "acls" in each):
        for rule in sorted(
            rules_at(mounts, path) or [Rule(everything(path), "deny")], key=lambda each: each.denies
        ):
            other = found.get(rule.path, rule)
            # A pattern can be a key only once, and an exception needs the other rule of its pattern.
            if other != rule and (rule.exceptions or other.exceptions):
                found[_respelled(rule.path, found)] = rule
            else:
                found[rule.path] = max(
                    rule, other, key=lambda each: typing.get_args(Access).index(each.access)
                )
    return {
        path: {"access": rule.access, "except": list(rule.exceptions)} if rule.exceptions else rule.access
        for path, rule in found.items()
    }


def _respelled(glob: str, taken: Container[str]) -> str:
    """The same pattern in other words: a deny covers all that is beneath it, and `**/**` is `**`."""
    while glob in taken:
        glob += "/**"
    return glob


def everything(path: str) -> str:
    return f"{pattern.escape(path)}/**"


def added(mounts: Sequence[Json], wanted: Wanted) -> Wanted:
    """A new rule takes the place of one with the same pattern. No rules at all stand for `rw` everywhere."""
    result = {}
    for path, new in wanted.items():
        old = rules_at(mounts, path)
        before = [Rule(everything(path), "rw")] if old is None else old
        result[path] = [
            *(rule for rule in before if not any(_replaces(each, rule) for each in new or ())),
            *(new or ()),
        ]
        for fault in lint.faults(result[path], mount_path=path):
            raise InvalidArgument(f"{path}: {fault.message}")
    return result


def _replaces(new: Rule, old: Rule) -> bool:
    """What a deny excepts is decided by an allow, which may well have the same pattern."""
    return new.path == old.path and (new.denies == old.denies or not (new.exceptions or old.exceptions))


def applied(mounts: Sequence[Json], wanted: Wanted) -> list[Json]:
    entries = {each["mountPoint"]: dict(each) for each in mounts}
    for path, rules in wanted.items():
        entry = entries.setdefault(path, {"mountPoint": path})
        if rules is None:
            entry.pop("acls", None)
        else:
            entry["acls"] = [rule.to_json() for rule in rules]
    # A path with no Drive is listed only for its rules.
    return [each for each in entries.values() if each.keys() - {"mountPoint"}]
