"""A Sandbox's path rules, layer by layer."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from sandgate.client._text import Json
from sandgate.permissions import Grant
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import documents, text

if TYPE_CHECKING:
    from sandgate.client._objects.resource import Resource
    from sandgate.explaining import Mount, View

STATES = {
    "Pending": "The latest rules are not applied yet, so the pod may still obey the ones before.",
    "NoPod": "The Sandbox has no pod now. This is what its next one gets.",
}


def report(
    cluster: Cluster, sandbox: str, seen: "View", mounts: Sequence["Mount"], *, closing: str | None
) -> None:
    data = {"sandbox": sandbox, "rules": seen.state, "mounts": [_data(each) for each in mounts]}
    blocks = ["\n".join(_lines(each, seen)) for each in mounts]
    documents.report(cluster.options, data, "\n\n".join(filter(None, (*blocks, closing))))


def warn_of_advice(cluster: Cluster, sandbox: "Resource") -> None:
    from sandgate.client._log import logger
    from sandgate.client._sandboxes import rules

    for each in (cluster.call(rules.await_advice(sandbox)) or "").splitlines():
        logger.warning("%s", each)


def _data(mount: "Mount") -> Json:
    grant = None
    if isinstance(mount.grant, Grant):
        mode = "read-write" if mount.grant.writable else "read"
        grant = {"mode": mode, "path": mount.grant.path, "outOfDate": mount.out_of_date}
    layers = {each.name: [rule.to_json() for rule in each.rules] for each in mount.layers}
    return {
        "mountPoint": mount.path,
        "workspaces": list(mount.workspaces),
        "readOnly": mount.read_only,
        "template": layers.get("template"),
        "sandbox": layers.get("sandbox"),
        "drive": mount.drive,
        "grant": grant,
    }


def _lines(mount: "Mount", seen: "View") -> Iterator[str]:
    from sandgate import explaining
    from sandgate.client._sandboxes.rules import OUT_OF_DATE

    rows = [("LAYER", "ACCESS", "PATH")]
    for name in explaining.AUTHORS:
        if (layer := mount.layer(name)) is None:
            rows.append((name, "rw", "(no rules, so no limit)"))
        else:
            rows += [(name, each.access, each.globs) for each in layer.rules]
            rows.append((name, "deny", "(anything else)" if layer.rules else "(everything)"))
    granted = explaining.grant_opinion(mount)
    rows.append((granted.layer, granted.verdict, f"({granted.why})"))
    everywhere = len(mount.workspaces) == len(seen.read_only_roots)
    yield text.plain(mount.path if everywhere else f"{mount.path}, only in {', '.join(mount.workspaces)}")
    yield from (f"  {line}" for line in text.table(rows))
    if mount.out_of_date:
        yield f"  {OUT_OF_DATE}"
