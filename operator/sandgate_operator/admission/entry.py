"""The webhook on exec, attach, port-forward, proxy and debug containers. Each attempt is audited."""

import asyncio
import json
import logging

from sandgate import access, assignment, claims, entry, names
from sandgate.models.base import Json
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked
from sandgate.validation import debugging, shape
from sandgate.validation.problems import Invalid
from sandgate_operator.admission import policy
from sandgate_operator.admission.review import Forbidden, Review
from sandgate_operator.agents.link import AgentError
from sandgate_operator.authorization import protected_labels
from sandgate_operator.kube import api
from sandgate_operator.pods import pool
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

_AGENT_TIMEOUT_SECONDS = 7


def pod_named(name: str) -> str:
    """For a proxy request the name arrives as `name`, `name:port` or `scheme:name:port`."""
    parts = name.split(":")
    return parts[1] if len(parts) == 3 else parts[0]


async def admit(context: Context, review: Review) -> None:
    """Raises Forbidden unless the user may enter."""
    # Do not use the cache: a change of the access mode must apply from the moment that it is stored.
    pod = await review.client.find(api.PODS, review.namespace, pod_named(review.request["name"]))
    if pod is None:
        raise Forbidden("there is no such pod")
    if not any(
        each.get("csi", {}).get("driver") == names.CSI_DRIVER for each in pod["spec"].get("volumes", ())
    ):
        return
    claim, template = await _sandbox_of_pod(context, review, pod)
    operation, name = review.request["subResource"], claim.sandbox.metadata.name
    workspace = None
    if operation in ("exec", "attach"):
        containers = pod["spec"]["containers"]
        workspace = review.new.get("container") or (containers[0]["name"] if len(containers) == 1 else None)
    restricted = access.restrictions(claim.sandbox, template)
    attempt = entry.Attempt(
        person=entry.Person(review.user, review.groups),
        # Ask even if the spec has ended the restriction, because the agent may still be enforcing it.
        admin=any(each.restriction for each in template.workspaces)
        and await review.may("administer", "sandboxes"),
        operation=operation,
        workspace=workspace,
    )
    refusal = entry.refusal(attempt, access.sharing(claim.sandbox), restricted) or await _other_refusal(
        review, claim
    )
    if not review.request.get("dryRun"):
        refusal = await _ask_agent(context, pod, name, assignment.Entry(attempt=attempt, refusal=refusal))
    if refusal:
        raise Forbidden(f"{review.user} may not enter Sandbox {name}: {refusal}")


async def _sandbox_of_pod(context: Context, review: Review, pod: Json) -> tuple[claims.Stamped, TemplateSpec]:
    name = pod["metadata"].get("labels", {}).get(names.SANDBOX_LABEL) or pool.claimant(context, pod)
    item = await review.client.find(api.SANDBOXES, review.namespace, name) if name else None
    try:
        claim = claims.Stamped.of(shape.parse(Sandbox, item)) if item else None
    except (Invalid, Blocked) as error:
        raise Forbidden(f"Sandbox {name} is not valid, so nobody may enter it: {error}") from error
    placed = claim.placement.pod if claim else None
    if claim is None or claim.template is None or placed is None or placed.uid != pod["metadata"]["uid"]:
        raise Forbidden(
            "no Sandbox stands behind this pod, so nobody may enter it; see `kubectl get sandboxes`"
        )
    return claim, claim.template


async def _other_refusal(review: Review, claim: claims.Stamped) -> str | None:
    if review.request["subResource"] == "ephemeralcontainers":
        if claim.template and any(each.lockdown for each in claim.template.workspaces):
            return "it is under Lockdown, which allows no debug container; use `kubectl exec`"
        before = review.old["spec"].get("ephemeralContainers", ())
        for container in review.new["spec"].get("ephemeralContainers", ()):
            if container not in before and (refusal := debugging.refusal(container)):
                return refusal
    if access.sharing(claim.sandbox).mode == "Shared":
        try:
            for label in await policy.unusable(review, claim.origin.labels):
                return f"it is Shared, and {entry.needs(label)}"
        except protected_labels.InvalidPolicy as error:
            # It is returned as a refusal, so that the attempt gets its audit record.
            return str(error)
    return None


async def _ask_agent(context: Context, pod: Json, sandbox: str, request: assignment.Entry) -> str | None:
    """The agent audits the attempt, and may refuse what the spec allows but it has not applied yet."""
    try:
        link = context.agents.require(pod["spec"].get("nodeName"))
        return await asyncio.wait_for(
            link.request_entry(pod["metadata"]["uid"], request), _AGENT_TIMEOUT_SECONDS
        )
    except (AgentError, Blocked, TimeoutError) as error:
        where = {"namespace": pod["metadata"]["namespace"], "sandbox": sandbox}
        what = {
            "operation": request.attempt.operation,
            "user": request.attempt.person.name,
            "verdict": "denied",
        }
        logger.warning("No agent took this audit record: %s", json.dumps(where | what))
        return request.refusal or f"its agent cannot vouch for it ({str(error) or 'no answer'}); try again"
