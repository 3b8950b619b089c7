"""Sandboxes as people read them: many in a table, or one on a screen."""

import datetime
from collections.abc import Iterator, Mapping, Sequence

from sandgate import names
from sandgate.client._objects import conditions
from sandgate.client._text import Json
from sandgate_cli.output import access, mounts, text


def table(items: Sequence[Json], *, namespaces: bool, now: datetime.datetime) -> str:
    rows = [("NAMESPACE", "NAME", "STATE", "TEMPLATE", "OWNER", "ACCESS", "DRIVES", "NODE", "AGE")]
    for item in items:
        meta, spec = item["metadata"], item.get("spec", {})
        rows.append(
            (
                meta["namespace"],
                meta["name"],
                conditions.state(item),
                spec.get("template", names.DEFAULT_TEMPLATE) + " (behind)" * bool(why_behind(item)),
                spec.get("owner", "-"),
                spec.get("access", {}).get("mode", "Shared"),
                ",".join(each["drive"] for each in spec.get("mounts", ()) if "drive" in each) or "-",
                item["status"].get("nodeName", "-"),
                text.duration(text.since(meta["creationTimestamp"], now)),
            )
        )
    return "\n".join(text.table([row if namespaces else row[1:] for row in rows]))


def why_behind(item: Json) -> str | None:
    current = conditions.condition(item, "TemplateCurrent")
    return current["message"] if current.get("status") == "False" else None


def screen(
    item: Json, drives: Mapping[str, Json], denials: Sequence[str] = (), *, now: datetime.datetime
) -> str:
    lines = text.table([(f"{name}:", value) for name, value in _facts(item, now)], gap=1)
    sections = {
        "Workspaces": text.table(workspaces(item)),
        "Mounts": mounts.describe(item, drives),
        "Recent denials": denials,
    }
    for heading, section in sections.items():
        if section:
            lines += ["", f"{heading}:", *(f"  {line}" for line in section)]
    return "\n".join(lines)


def readiness(item: Json) -> str:
    return "is ready (from the pool)" if item["status"].get("warm") else "is ready"


def _facts(item: Json, now: datetime.datetime) -> Iterator[tuple[str, str]]:
    meta, spec, status = item["metadata"], item["spec"], item["status"]
    created = text.moment(meta["creationTimestamp"], now)
    yield "Sandbox", f"{meta['name']} in {meta['namespace']}, created {created}"
    yield (
        "State",
        ": ".join(filter(None, (conditions.state(item), conditions.condition(item).get("message")))),
    )
    yield "Template", spec.get("template", names.DEFAULT_TEMPLATE)
    if why := why_behind(item):
        yield "Behind", why
    if "message" in (upgrade := status.get("upgrade", {})):
        yield "Last upgrade", f"{upgrade['state']}: {upgrade['message']}"
    for kind, name in spec.get("source", {}).items():
        yield "Forked from", f"{kind} {name}"
    if "podName" in status:
        node = f" on {status['nodeName']}" if "nodeName" in status else ""
        yield "Pod", status["podName"] + node + (", from the pool" if status.get("warm") else "")
    identity = status.get("identity", {}).get("labels", {})
    if labels := [f"{key}={value}" for key, value in identity.items() if not key.startswith(names.PREFIX)]:
        yield "Identity", ", ".join(labels)
    yield from access.facts(item).items()
    rules = conditions.condition(item, "RulesApplied")
    if conditions.is_ready(item) and rules.get("status") == "False":
        yield "Not in force yet", rules["message"] or "the last change of rules or access"
    if left_out := conditions.condition(item, "SecretsDelivered"):
        yield "Secrets left out", left_out["message"]
    if saved := status.get("checkpoint"):
        sizes = f"{text.size(saved['bytes'])} ({text.size(saved['uploadedBytes'])} uploaded)"
        yield "Checkpoint", f"{text.moment(saved['takenAt'], now)}, {sizes}"
    else:
        yield "Checkpoint", "none"
    if "lastReplacement" in status:
        yield "Last replacement", status["lastReplacement"]
    if idle := spec.get("expiry", {}).get("pauseWhenIdle"):
        yield "Pauses when idle", f"for {idle}"
    for name, field in (("Last activity", "lastActivity"), ("Pauses", "pausesAt"), ("Deleted", "deletesAt")):
        if field in status:
            yield name, f"{text.moment(status[field], now)} ({status[field]})"


def workspaces(item: Json) -> list[tuple[str, str, str]]:
    rows = []
    for each in item["status"].get("workspaces", ()):
        notes = ["restricted"] if each.get("restricted") else []
        if exits := each.get("commandExits"):
            notes.append(f"command exited {text.count(exits, 'time')}, last with {each['lastExitCode']}")
        notes += [text.count(each["restarts"], "restart")] if each.get("restarts") else []
        notes += [f"last restart: {each['lastRestart']}"] if each.get("lastRestart") else []
        rows.append((each["name"], each["phase"], "; ".join(notes)))
    return rows
