"""`sandgate snapshot`."""

from sandgate.reasons import Reason
from sandgate_cli import outcome, text
from sandgate_cli.cluster import Cluster
from sandgate_cli.failure import Failure
from sandgate_cli.sandbox import arguments
from sandgate_cli.sandbox.arguments import SANDBOXES, SNAPSHOTS


def command(cluster: Cluster, sandbox: arguments.SandboxName, name: arguments.NewName = None) -> None:
    """Save the files of a running or paused Sandbox, without its Drives. Without NAME, one is made up."""
    cluster.get(SANDBOXES, sandbox)
    name = name or arguments.name_after(sandbox)
    try:
        item = outcome.create(
            cluster,
            "SandboxSnapshot",
            SNAPSHOTS,
            {"name": name},
            {"sandbox": sandbox},
            doing="Taking the snapshot",
            mistakes=outcome.MISTAKES | {Reason.CHECKPOINT_FAILED},
        )
    except outcome.Refused as refusal:
        raise Failure(f"no snapshot was taken: {refusal}") from refusal
    outcome.show(cluster, item, f"sandboxsnapshot/{name} taken ({text.size(item['status']['bytes'])})")
