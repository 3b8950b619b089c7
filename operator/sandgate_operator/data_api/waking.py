"""Waking a Sandbox that was paused for being idle. Whoever may enter it may, even if they may not edit it."""

from aiohttp import web

from sandgate import entry, expiry, governing, management_records, names
from sandgate.files import Failure
from sandgate_operator.agents import recording
from sandgate_operator.authorization import entering, protected_labels, reserving
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context

_ATTEMPTS = 5


async def wake(context: Context, request: web.Request, caller: Caller) -> web.Response:
    namespace, name = request.match_info["namespace"], request.match_info["name"]
    for _ in range(_ATTEMPTS):
        try:
            await _attempt(context, namespace, name, caller)
        except (entering.InvalidSandbox, protected_labels.InvalidPolicy) as error:
            raise Failure(403, "Forbidden", str(error)) from error
        except api.ApiError as error:
            if not error.lost_a_race:
                raise
        else:
            return web.json_response({})
    raise Failure(503, "ServiceUnavailable", f"Sandbox {name} keeps changing; try again")


async def _attempt(context: Context, namespace: str, name: str, caller: Caller) -> None:
    item = await context.api.find(api.SANDBOXES, namespace, name)
    if item is None:
        raise Failure(
            404, "NotFound", f"there is no Sandbox {name} in {namespace}; see `kubectl get sandboxes`"
        )
    claim = entering.parse(item)
    if not claim.sandbox.spec.paused:
        return
    if not expiry.is_asleep(claim.sandbox):
        raise Failure(
            409, "Paused", f"Sandbox {name} was not paused for being idle; run `sandgate resume {name}`"
        )
    meta = item["metadata"]
    awake = item | {
        "spec": item["spec"] | {"paused": False},
        "metadata": meta | {"generation": meta["generation"] + 1},
    }
    # As for a port-forward, one workspace that they may enter is enough.
    judged = await entering.judge(context.api, claim, caller.subject, operation="portforward", workspace=None)
    policy = protected_labels.parse(await protected_labels.read(context.api, namespace))
    why = (
        (judged.refusal and entry.refusal_message(judged.attempt, name, judged.refusal))
        or governing.template_refusal(policy, claim.sandbox.spec.template)
        or await reserving.reserve(context.api, awake, item)
    )
    if not why:
        changes = [
            {"op": "test", "path": "/metadata/generation", "value": meta["generation"]},
            {"op": "remove", "path": api.pointer("annotations", names.IDLE_ANNOTATION)},
            {"op": "add", "path": "/spec/paused", "value": False},
        ]
        await context.api.patch(api.SANDBOXES, item, changes)
    await recording.record(
        context.agents, management_records.of_request(awake, item, user=caller.name, refusal=why or None)
    )
    if why:
        raise Failure(403, "Forbidden", f"Sandbox {name} is paused, and cannot be woken: {why}")
