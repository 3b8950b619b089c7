"""What `acl set` makes of a Sandbox's `spec.mounts`."""

from collections.abc import Mapping, Sequence

from sandgate.rules import lint, pattern
from sandgate.rules.types import Rule
from sandgate_cli.cluster import Json
from sandgate_cli.failure import Failure

# By mount point. None removes the rules.
Wanted = Mapping[str, Sequence[Rule] | None]


def by_mount(rules: Sequence[Rule], mount_paths: Sequence[str]) -> dict[str, list[Rule]]:
    found: dict[str, list[Rule]] = {}
    for rule in rules:
        try:
            parsed = pattern.parse(rule.path)
        except pattern.InvalidPattern as error:
            raise Failure(f"--{rule.access} {rule.path[:80]!r}: {error}") from error
        path = next((each for each in mount_paths if parsed.lies_in(each.encode())), None)
        if path is None:
            starts = " or ".join(f"{pattern.escape(each)}/" for each in mount_paths)
            raise Failure(
                f"--{rule.access} {rule.path!r}: it reaches outside the mount; start it with {starts}"
            )
        found.setdefault(path, []).append(rule)
    return found


def rules_at(mounts: Sequence[Json], path: str) -> list[Rule] | None:
    acls = next((each.get("acls") for each in mounts if each["mountPoint"] == path), None)
    return None if acls is None else [Rule(each["path"], each["access"]) for each in acls]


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
            raise Failure(f"{path}: {fault.message}")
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
    return [each for each in entries.values() if each.keys() & {"drive", "acls"}]
