"""`sandgate drive verify`."""

import uuid

import typer

from sandgate import names
from sandgate_cli import outcome, text
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive.arguments import DRIVES, DriveName


def command(cluster: Cluster, drive: DriveName) -> None:
    """Read all of a Drive from the store and check it against its hashes. Exits 1 if it is damaged."""
    token = str(uuid.uuid4())
    item = cluster.patch(DRIVES, drive, {"metadata": {"annotations": {names.VERIFY_ANNOTATION: token}}})
    item = outcome.wait(
        cluster,
        DRIVES,
        item,
        doing=f"Reading {text.size(item['status'].get('usedBytes', 0))}",
        until=lambda state: state["status"].get("verification", {}).get("token") == token,
    )
    result = item["status"]["verification"]
    if result["faults"]:
        advice = "Restore a snapshot, or delete the damaged files; then verify again."
        outcome.show(
            cluster,
            item,
            "\n".join([f"drive/{drive} is damaged:", *map(text.plain, result["faults"]), advice]),
        )
        raise typer.Exit(1)
    outcome.show(
        cluster, item, f"drive/{drive} is sound: {result['files']:,} files, {text.size(result['bytes'])}"
    )
