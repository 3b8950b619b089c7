"""The part of `sandgate status` that says what each of a Sandbox's paths holds, and who limits it."""

from collections.abc import Mapping

from sandgate.client._text import Json
from sandgate.reasons import Blocked
from sandgate_cli.output import text

# A mount may have 256, and the whole should fit a screen.
_MOST_RULES = 12


def describe(item: Json, drives: Mapping[str, Json]) -> list[str]:
    declared = _declared(item)
    stated = {each["mountPoint"]: each for each in item["spec"].get("mounts", ())}
    granted = {each["mountPoint"]: each for each in item["status"].get("mounts", ())}
    lines = []
    for path in declared | stated:
        mount = stated.get(path, {})
        held = _grant(mount.get("drive"), granted.get(path), drives)
        layers = {"template": declared.get(path, {}).get("acls"), "sandbox": mount.get("acls")}
        lines += [text.plain(f"{path}: {held}"), *(f"  {line}" for line in _rules(layers))]
    return lines


def _declared(item: Json) -> dict[str, Json]:
    """From the Sandbox's own copy of its template, which is the one in force."""
    from sandgate import stamps  # it loads the models, which no other command should wait for

    try:
        kept = stamps.read(item["metadata"].get("annotations", {}), stamps.TEMPLATE, stamps.TemplateCopy)
        return {each.mount_path: each.to_json() for each in kept.spec().volume_mounts} if kept else {}
    except (Blocked, ValueError):
        text.warn("the template's rules are left out: this command cannot read them; upgrade it")
        return {}


def _grant(drive: str | None, grant: Json | None, drives: Mapping[str, Json]) -> str:
    if drive is None:
        return "no Drive; kept in checkpoints"
    if grant is None:
        return f"Drive {drive}, not mounted now"
    parts = [f"Drive {drive}", grant["mode"], *([f"only {grant['path']}"] if grant["path"] != "/" else [])]
    if "draft" in grant:
        parts.append(f"written to the draft {grant['draft']}")
    elif grant["mode"] == "read-write" and drive in drives:
        parts.append(f"{text.size(drives[drive]['status'].get('unpublishedBytes', 0))} unpublished")
    stale = "; the grant is out of date, and changes with the next pod" if grant.get("outOfDate") else ""
    return ", ".join(parts) + stale


def _rules(layers: Mapping[str, list[Json] | None]) -> list[str]:
    rows = []
    for layer, rules in layers.items():
        if rules is None:
            continue
        rows += [
            (layer, each["access"], " except ".join((each["path"], *each.get("except", ()))))
            for each in rules[:_MOST_RULES]
        ]
        if not rules:
            rows.append((layer, "deny", "everything"))
        elif len(rules) > _MOST_RULES:
            rows.append((layer, "", f"and {len(rules) - _MOST_RULES} more; see -o yaml"))
    return text.table(rows, gap=2)
