"""`sandgate restore`."""

import uuid
from typing import Annotated, Any

import typer

from sandgate.reasons import Reason
from sandgate_cli import options, outcome
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure
from sandgate_cli.sandbox import starting
from sandgate_cli.sandbox.arguments import SANDBOXES, SNAPSHOTS, SandboxName

# A failed setup is left out: the snapshot may be the cure for it.
_MISTAKES = (outcome.MISTAKES - {Reason.SETUP_FAILED}) | {Reason.MOUNT_DENIED}


def _own_snapshots(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    snapshots = cluster.call("GET", SNAPSHOTS)["items"]
    return [each["metadata"]["name"] for each in snapshots if each["spec"]["sandbox"] == typed["sandbox"]]


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    snapshot: Annotated[
        str, typer.Argument(metavar="SNAPSHOT", autocompletion=options.completer(_own_snapshots))
    ],
) -> None:
    """Roll a Sandbox's files back to one of its snapshots. Later changes are lost. Drives are untouched."""
    token = str(uuid.uuid4())

    def restored(state: Json) -> bool:
        if state["spec"].get("restore", {}).get("token") != token:
            raise Failure(f"someone else changed spec.restore meanwhile; see: sandgate status {sandbox}")
        if state["status"].get("restored") != token:
            return False
        return (
            outcome.reason(state) == Reason.PAUSED if state["spec"].get("paused") else starting.is_up(state)
        )

    cluster.get(SANDBOXES, sandbox)
    cluster.get(SNAPSHOTS, snapshot)
    item = cluster.patch(SANDBOXES, sandbox, {"spec": {"restore": {"snapshot": snapshot, "token": token}}})
    try:
        item = outcome.wait(cluster, SANDBOXES, item, doing="Restoring", until=restored, mistakes=_MISTAKES)
    except outcome.Refused as refusal:
        if refusal.item["status"].get("restored") == token:
            raise Failure(f"sandbox/{sandbox} is restored, but cannot start: {refusal}") from refusal
        # Left there, it could wipe out later work.
        cluster.patch(SANDBOXES, sandbox, {"spec": {"restore": None}})
        raise Failure(f"sandbox/{sandbox} is not restored: {refusal}") from refusal
    still = ", and is still paused" if item["spec"].get("paused") else ""
    outcome.show(cluster, item, f"sandbox/{sandbox} restored to {snapshot}{still}")
