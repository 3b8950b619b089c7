"""Path rules as a caller gives them, and what they make of a Sandbox's `spec.mounts`."""

import typing
from collections.abc import Iterable, Mapping, Sequence, Sized

from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument
from sandgate.rules import lint, pattern
from sandgate.rules.types import MAX_RULES, Access, Rule

# Patterns with `rw`, `ro` or `deny`, or a list as a manifest has it.
Acls = Mapping[str, str] | Sequence[Rule | Mapping[str, str]]
# By mount point. None removes the rules.
Wanted = Mapping[str, Sequence[Rule] | None]
# For the 32 mounts that a Sandbox can have. Admission judges each mount's.
_MOST_RULES = 32 * MAX_RULES


def parse(given: Acls) -> list[Rule]:
    if isinstance(given, Sized) and len(given) > _MOST_RULES:
        said = f"acls: there are {len(given):,} rules and the limit is {MAX_RULES} a mount"
        raise InvalidArgument(f"{said}; merge some with wildcards")
    pairs = given.items() if isinstance(given, Mapping) else map(_pair, given)
    rules = []
    for path, access in pairs:
        if not isinstance(path, str) or access not in typing.get_args(Access):
            raise InvalidArgument(f"acls: {path!r} has {access!r}; give each pattern rw, ro or deny")
        rules.append(Rule(path, typing.cast(Access, access)))
    return rules


def _pair(rule: object) -> tuple[str, str]:
    if isinstance(rule, Rule):
        return rule.path, rule.access
    if not isinstance(rule, Mapping) or rule.keys() != {"path", "access"}:
        raise InvalidArgument(f'acls: {rule!r} is not a rule; write them as {{"/workspace/**": "rw"}}')
    return rule["path"], rule["access"]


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
    return None if acls is None else [Rule(each["path"], each["access"]) for each in acls]


def as_patterns(mounts: Sequence[Json]) -> dict[str, str]:
    """An empty list denies all, and of two rules with one pattern the stricter wins."""
    found: dict[str, str] = {}
    for path in (each["mountPoint"] for each in mounts if "acls" in each):
        for rule in rules_at(mounts, path) or [Rule(everything(path), "deny")]:
            found[rule.path] = max(rule.access, found.get(rule.path, "rw"), key=("rw", "ro", "deny").index)
    return found


def everything(path: str) -> str:
    return f"{pattern.escape(path)}/**"


def added(mounts: Sequence[Json], wanted: Wanted) -> Wanted:
    """A new rule takes the place of one with the same pattern. No rules at all stand for `rw` everywhere."""
    result = {}
    for path, new in wanted.items():
        old, patterns = rules_at(mounts, path), {rule.path for rule in new or ()}
        before = [Rule(everything(path), "rw")] if old is None else old
        result[path] = [*(rule for rule in before if rule.path not in patterns), *(new or ())]
        for fault in lint.faults(result[path], mount_path=path):
            raise InvalidArgument(f"{path}: {fault.message}")
    return result


def applied(mounts: Sequence[Json], wanted: Wanted) -> list[Json]:
    entries = {each["mountPoint"]: dict(each) for each in mounts}
    for path, rules in wanted.items():
        entry = entries.setdefault(path, {"mountPoint": path})
        if rules is None:
            entry.pop("acls", None)
        else:
            entry["acls"] = [{"path": rule.path, "access": rule.access} for rule in rules]
    # A path with no Drive is listed only for its rules.
    return [each for each in entries.values() if each.keys() - {"mountPoint"}]
