"""`sandgate acl suggest`."""

import json
from typing import Annotated

import typer

from sandgate import Error
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.rules import arguments
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    mount: arguments.MountPath = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only what was done since this time, or as 1h.")
    ] = None,
) -> None:
    """Print a few rules that would have allowed what a Sandbox has done, for `acl set --file`."""
    from sandgate.client._log import logger
    from sandgate.client._sandboxes import rules
    from sandgate.rules import suggesting

    box = cluster.sandboxes.get(sandbox)
    if box.document["spec"].get("audit") != "All":
        remedy = f"""kubectl patch sandbox {sandbox} --type merge -p '{{"spec": {{"audit": "All"}}}}'"""
        raise Error(f"sandbox/{sandbox} does not record reads; run this, and then its work again: {remedy}")
    mounts = rules.mounts(box.rules(), mount)
    runs, undetailed = [suggesting.Run(each.path) for each in mounts], 0
    for record in (each.document for each in box.audit(since=since)):
        undetailed += record["count"] if record.get("summary") else 0
        for run in runs:
            run.add(record)
    if undetailed:
        logger.warning(
            "the log had no room for the paths of %s events, so these rules may be too tight", undetailed
        )
    owns = (each.layer("sandbox") for each in mounts)
    found = [
        rule.to_json()
        for run, own in zip(runs, owns, strict=True)
        for rule in run.rules(own.rules if own else ())
    ]
    documents.report(cluster.options, {"acls": found}, "\n".join(f"- {_flow(each)}" for each in found))


def _flow(rule: dict[str, object]) -> str:
    fields = (
        f"{key}: {value if key == 'access' else json.dumps(value, ensure_ascii=False)}"
        for key, value in rule.items()
    )
    return "{" + ", ".join(fields) + "}"
