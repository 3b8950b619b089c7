"""The webhook on exec, attach, port-forward, proxy and debug containers. Each attempt is audited."""

import msgspec

from sandgate import claims, entry, expiry, names
from sandgate.models.base import Json
from sandgate.validation import debugging
from sandgate_operator.admission.review import Forbidden, Review
from sandgate_operator.authorization import entering
from sandgate_operator.kube import api
from sandgate_operator.pods import pool
from sandgate_operator.runtime.context import Context


def pod_named(name: str) -> str:
    """For a proxy request the name arrives as `name`, `name:port` or `scheme:name:port`."""
    parts = name.split(":")
    return parts[1] if len(parts) == 3 else parts[0]


async def admit(context: Context, review: Review) -> None:
    """Raises Forbidden unless the user may enter."""
    pod = await review.client.find(api.PODS, review.namespace, pod_named(review.request["name"]))
    if pod is None:
        raise Forbidden("there is no such pod")
    if not any(
        each.get("csi", {}).get("driver") == names.CSI_DRIVER for each in pod["spec"].get("volumes", ())
    ):
        return
    claim = await _sandbox_of_pod(context, review, pod)
    operation, workspace = review.request["subResource"], None
    if operation in ("exec", "attach"):
        containers = pod["spec"]["containers"]
        workspace = review.new.get("container") or (containers[0]["name"] if len(containers) == 1 else None)
    judged = await entering.judge(
        review.client, claim, review.subject, operation=operation, workspace=workspace
    )
    refusal = judged.refusal or (
        _debug_refusal(review, claim) if operation == "ephemeralcontainers" else None
    )
    if not refusal and expiry.is_asleep(claim.sandbox):
        refusal = "it was paused for being idle; use `sandgate exec`, which wakes it"
    if not review.request.get("dryRun"):
        args = tuple(review.new.get("command") or ()) if operation == "exec" else ()
        request = msgspec.structs.replace(judged, refusal=refusal, args=args)
        refusal = await entering.ask_agent(context, claim, request, node=pod["spec"].get("nodeName"))
    if refusal:
        raise Forbidden(entry.refusal_message(judged.attempt, claim.sandbox.metadata.name, refusal))


async def _sandbox_of_pod(context: Context, review: Review, pod: Json) -> claims.Stamped:
    name = pod["metadata"].get("labels", {}).get(names.SANDBOX_LABEL) or pool.claimant(context, pod)
    try:
        claim = await entering.read_sandbox(review.client, review.namespace, name) if name else None
    except entering.InvalidSandbox as error:
        raise Forbidden(str(error)) from error
    placed = claim.placement.pod if claim else None
    if claim is None or claim.template is None or placed is None or placed.uid != pod["metadata"]["uid"]:
        raise Forbidden(
            "no Sandbox stands behind this pod, so nobody may enter it; see `kubectl get sandboxes`"
        )
    return claim


def _debug_refusal(review: Review, claim: claims.Stamped) -> str | None:
    if claim.template and any(each.lockdown for each in claim.template.workspaces):
        return "it is under Lockdown, which allows no debug container; use `kubectl exec`"
    before = review.old["spec"].get("ephemeralContainers", ())
    for container in review.new["spec"].get("ephemeralContainers", ()):
        if container not in before and (refusal := debugging.refusal(container)):
            return refusal
    return None
