"""Whether someone may enter a Sandbox, by its spec. Every way in is judged here, then by the agent."""

import asyncio
import json
import logging

from sandgate import access, assignment, claims, entry
from sandgate.models.base import Json
from sandgate.models.sandbox import Sandbox
from sandgate.reasons import Blocked
from sandgate.validation import shape
from sandgate.validation.problems import Invalid
from sandgate_operator.agents.link import AgentError
from sandgate_operator.authorization import protected_labels
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

_AGENT_TIMEOUT_SECONDS = 7


class InvalidSandbox(Exception):
    """Who may enter cannot be told, so nobody may."""


async def read_sandbox(client: api.Api, namespace: str, name: str) -> claims.Stamped | None:
    """It skips the cache: a change of the access mode must apply from the moment that it is stored."""
    item = await client.find(api.SANDBOXES, namespace, name)
    return parse(item) if item else None


def parse(item: Json) -> claims.Stamped:
    try:
        return claims.Stamped.of(shape.parse(Sandbox, item))
    except (Invalid, Blocked) as error:
        name = item["metadata"]["name"]
        raise InvalidSandbox(f"Sandbox {name} is not valid, so nobody may enter it: {error}") from error


async def judge(
    client: api.Api, claim: claims.Stamped, user: Json, *, operation: str, workspace: str | None
) -> assignment.Entry:
    """`user` is as in a SubjectAccessReview."""
    sandbox, template, namespace = claim.sandbox, claim.template, claim.sandbox.metadata.namespace
    restricted = access.restrictions(sandbox, template) if template else {}
    attempt = entry.Attempt(
        person=entry.Person(user["user"], tuple(user.get("groups", ()))),
        # Ask even if the spec has ended the restriction, because the agent may still be enforcing it.
        admin=any(each.restriction for each in (template.workspaces if template else ()))
        and await client.allows(user, "administer", "sandboxes", namespace),
        operation=operation,
        workspace=workspace,
    )
    sharing = access.sharing(sandbox)
    refusal = entry.refusal(attempt, sharing, restricted)
    if refusal is None and sharing.mode == "Shared" and claim.origin.labels:
        refusal = await _label_refusal(client, claim, user)
    return assignment.Entry(attempt=attempt, refusal=refusal)


async def ask_agent(
    context: Context, claim: claims.Stamped, request: assignment.Entry, *, node: str | None
) -> str | None:
    """The agent audits the attempt, and may refuse what the spec allows but it has not applied yet."""
    assert claim.placement.pod is not None
    try:
        asking = context.agents.require(node).request_entry(claim.placement.pod.uid, request)
        return await asyncio.wait_for(asking, _AGENT_TIMEOUT_SECONDS)
    except (AgentError, Blocked, TimeoutError) as error:
        meta, attempt = claim.sandbox.metadata, request.attempt
        where = {"namespace": meta.namespace, "sandbox": meta.name}
        what = {"operation": attempt.operation, "user": attempt.person.name, "verdict": "denied"}
        logger.warning("No agent took this audit record: %s", json.dumps(where | what))
        return request.refusal or f"its agent cannot vouch for it ({str(error) or 'no answer'}); try again"


async def _label_refusal(client: api.Api, claim: claims.Stamped, user: Json) -> str | None:
    namespace = claim.sandbox.metadata.namespace
    stored_policy = await protected_labels.read(client, namespace)
    try:
        unusable = await protected_labels.unusable(
            client, namespace, user, claim.origin.labels, stored_policy=stored_policy
        )
    except protected_labels.InvalidPolicy as error:
        # It is returned as a refusal, so that the attempt gets its audit record.
        return str(error)
    return f"it is Shared, and {entry.needs(unusable[0])}" if unusable else None
