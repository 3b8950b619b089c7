"""`sandgate pause`."""

from sandgate.reasons import Reason
from sandgate_cli import outcome, text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure
from sandgate_cli.sandbox.arguments import SANDBOXES, SandboxName

_MISTAKES = Reason.CHECKPOINT_FAILED, Reason.INVALID_SPEC


def command(cluster: Cluster, sandbox: SandboxName) -> None:
    """Save a Sandbox's files, release its Drives and stop its pod. Its processes end."""

    def paused(state: Json) -> bool:
        if not state["spec"].get("paused"):
            raise Failure(f"someone resumed sandbox/{sandbox} meanwhile")
        return outcome.reason(state) == Reason.PAUSED

    cluster.get(SANDBOXES, sandbox)
    item = cluster.patch(SANDBOXES, sandbox, {"spec": {"paused": True}})
    try:
        item = outcome.wait(cluster, SANDBOXES, item, doing="Pausing", until=paused, mistakes=_MISTAKES)
    except outcome.Refused as refusal:
        # Left there, it would stop the pod at some later moment, with someone at work in it.
        cluster.patch(SANDBOXES, sandbox, {"spec": {"paused": False}})
        raise Failure(f"sandbox/{sandbox} is not paused, and keeps running: {refusal}") from refusal
    saved = item["status"].get("checkpoint")
    sizes = f" ({text.size(saved['bytes'])} saved, {text.size(saved['uploadedBytes'])} new)" if saved else ""
    outcome.show(cluster, item, f"sandbox/{sandbox} is paused{sizes}")
