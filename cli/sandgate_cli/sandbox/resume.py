"""`sandgate resume`."""

from sandgate.reasons import Reason
from sandgate_cli import outcome
from sandgate_cli.cluster import Cluster
from sandgate_cli.failure import Failure
from sandgate_cli.sandbox import starting
from sandgate_cli.sandbox.arguments import SANDBOXES, SandboxName

_MISTAKES = outcome.MISTAKES | {Reason.MOUNT_DENIED}


def command(cluster: Cluster, sandbox: SandboxName) -> None:
    """Start a paused Sandbox again, with its files, and wait until it is ready."""
    cluster.get(SANDBOXES, sandbox)
    item = cluster.patch(SANDBOXES, sandbox, {"spec": {"paused": False}})
    try:
        item = outcome.wait(
            cluster, SANDBOXES, item, doing="Resuming", until=starting.is_up, mistakes=_MISTAKES
        )
    except outcome.Refused as refusal:
        raise Failure(f"sandbox/{sandbox} will resume once this is put right: {refusal}") from refusal
    outcome.show(cluster, item, f"sandbox/{sandbox} is ready{starting.origin(item)}")
