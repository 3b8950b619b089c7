"""A Sandbox's own copy of its template. It is taken once, and only `acls` and `hosts` follow edits."""

from sandgate import claims, governing, names
from sandgate.models.policy import SandboxPolicy
from sandgate.models.template import DEFAULT_SPEC, SandboxTemplate, TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.kube import api, cache


async def refresh(handle: SandboxHandle) -> tuple[TemplateSpec, str | None]:
    """Take or update the copy. Return it, with the id of the live template's rules that it now has."""
    key = handle.key[0], handle.sandbox.spec.template
    kept = handle.claim.template or await _at_creation(handle, key)
    live = handle.context.cache.templates.get(key)
    source = live if isinstance(live, SandboxTemplate) else None
    wanted = claims.with_live_rules(kept, source.spec) if source else kept
    if wanted != handle.claim.template:
        handle.stage_template(wanted)
    return wanted, source.rules_id if source else None


async def _at_creation(handle: SandboxHandle, key: cache.Key) -> TemplateSpec:
    """The template as it was when the Sandbox was admitted."""
    context, version = handle.context, handle.claim.origin.template_version
    table, policy = context.cache.templates, context.cache.policies.get((key[0], names.POLICY_NAME))
    # Admission could not check the template of a fork whose source came later.
    if isinstance(policy, SandboxPolicy) and (why := governing.template_refusal(policy.spec, key[1])):
        raise Blocked(Reason.POLICY_REFUSED, f"spec.template: {why}.")
    if version is not None and table.items.get(key, {}).get("metadata", {}).get("resourceVersion") != version:
        query = {"fieldSelector": f"metadata.name={key[1]}", "resourceVersion": version}
        try:
            past = await context.api.request(
                "GET", api.TEMPLATES.path(key[0]), query=query | {"resourceVersionMatch": "Exact"}
            )
        except api.ApiError as error:
            # The API server keeps old versions for some minutes. After a longer outage, use the present one.
            if error.code != 410:
                raise
        else:
            if past["items"]:
                return cache.parse_template(past["items"][0]).spec

    if key not in table.items and key[1] == names.DEFAULT_TEMPLATE:
        meta = {"namespace": key[0], "name": key[1]}
        default = {"apiVersion": names.API_VERSION, "kind": "SandboxTemplate", "metadata": meta}
        table.put(await context.api.create(api.TEMPLATES, default | {"spec": DEFAULT_SPEC}))
    live = table.get(key)
    if live is None:
        raise Blocked(Reason.TEMPLATE_NOT_FOUND, f"SandboxTemplate {key[1]} does not exist; create it.")
    if isinstance(live, Blocked):
        raise Blocked(Reason.INVALID_CLAIM, f"SandboxTemplate {key[1]} is not valid: {live.message}")
    return live.spec
