"""The webhook on exec, attach, port-forward, proxy and debug containers: each attempt is audited."""

import asyncio
import json
import logging

from sandgate import assignment, names
from sandgate_operator.admission.review import Admitted, Review
from sandgate_operator.agents.link import AgentError
from sandgate_operator.cluster import api
from sandgate_operator.context import Context

logger = logging.getLogger(__name__)

_PATIENCE = 3


def pod_named(name: str) -> str:
    """For a proxy request the name arrives as `name`, `name:port` or `scheme:name:port`."""
    parts = name.split(":")
    return parts[1] if len(parts) == 3 else parts[0]


async def admit(context: Context, review: Review) -> Admitted:
    key = review.namespace, pod_named(review.request["name"])
    pod = context.cache.pods.items.get(key) or await review.client.find(api.PODS, *key)
    sandbox = pod["metadata"].get("labels", {}).get(names.SANDBOX_LABEL) if pod else None
    if pod is None or sandbox is None or review.request.get("dryRun"):
        return Admitted()

    # Every Sandbox is Shared, so whoever RBAC lets this far may enter.
    entry = assignment.Entry(user=review.user, operation=review.request["subResource"], allowed=True)
    if not await _recorded_on_node(context, pod["spec"].get("nodeName"), pod["metadata"]["uid"], entry):
        record = {"namespace": key[0], "sandbox": sandbox, "operation": entry.operation, "user": entry.user}
        logger.warning("No agent took this audit record: %s", json.dumps(record | {"verdict": "allowed"}))
    return Admitted()


async def _recorded_on_node(
    context: Context, node: str | None, pod_uid: str, entry: assignment.Entry
) -> bool:
    link = context.fleet.on(node)
    if link is None:
        return False
    try:
        await asyncio.wait_for(link.record_entry(pod_uid, entry), _PATIENCE)
    except (AgentError, TimeoutError):
        return False
    return True
