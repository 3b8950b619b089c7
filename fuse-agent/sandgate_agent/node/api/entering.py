"""The agent's own check of someone whom the operator has let in."""

import base64

import msgspec
from aiohttp import web

from sandgate import assignment, commands, entry
from sandgate.files import Failure
from sandgate_agent.fileapi import failures
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.pods.registry import PodRegistry


def pod_and_attempt(registry: PodRegistry, request: web.Request) -> tuple[Pod, entry.Attempt]:
    if (pod := registry.pods.get(request.match_info["uid"])) is None:
        raise failures.unavailable("the pod is starting or has gone")
    return pod, msgspec.json.decode(
        base64.b64decode(request.headers[commands.ENTRY_HEADER]), type=entry.Attempt
    )


async def require_entry(pod: Pod, attempt: entry.Attempt) -> assignment.Terms:
    """The terms in force, which admit the attempt. A refusal is audited."""
    refusal = await pod.entry_gate.check(attempt)
    if (terms := pod.entry_gate.terms) is None:
        raise failures.unavailable("the pod is starting, stopping or taking on a change")
    if refusal:
        pod.lifecycle.audit(attempt.operation, attempt.person.name, {}, refusal=refusal)
        raise Failure(403, "Forbidden", entry.refusal_message(attempt, terms.required_claim.sandbox, refusal))
    return terms
