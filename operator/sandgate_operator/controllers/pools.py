"""Keeping a template's pool at its size, with pods of its present revision."""

import asyncio
import contextlib
import dataclasses
import secrets
import time

from sandgate import assignment, claims, conditions, names, pools
from sandgate.models.base import Json
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.pods import manifests, pod_requests, pod_status, pool
from sandgate_operator.runtime.context import Context

# Pods that fail at once must not be made again in a tight loop.
_AFTER_FAILURE = 5.0
_MOST_STARTING = 16


@dataclasses.dataclass(frozen=True)
class Level:
    ready: int
    finding: conditions.Finding
    again: float | None = None


class PoolFiller:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._failed: dict[Key, float] = {}

    async def fill(self, key: Key, template: TemplateSpec | None) -> Level:
        """With no template, or an invalid one, the pool is emptied."""
        context = self._context
        wanted = template.pool.min_idle if template and template.pool else 0
        revision = pool.revision(context, template) if template and wanted else ""
        await self._release_gone(key)
        kept = await self._weed(key, revision, wanted)
        if template is None or not wanted:
            self._failed.pop(key, None)
            return Level(0, conditions.Finding("PoolFull", True, Reason.FULL))

        await asyncio.gather(*(self._assign(key, template, pod) for pod in kept))
        starting = [pod for pod in kept if not pool.as_idle(context, pod).ready]
        ready, again = len(kept) - len(starting), None
        if len(context.cache.pods.tagged(key[0], f"pool/{key[1]}")) > len(kept):
            # One that was claimed comes back to be weeded if the claim is never recorded.
            again = _AFTER_FAILURE
        if ready == wanted:
            return Level(ready, conditions.Finding("PoolFull", True, Reason.FULL), again)
        why = Blocked(Reason.FILLING, self._why_not_ready(starting[0]) if starting else "")
        try:
            if (
                len(kept) < wanted
                and time.monotonic() < self._failed.get(key, -_AFTER_FAILURE) + _AFTER_FAILURE
            ):
                again = 1.0
            else:
                for _ in range(min(wanted - len(kept), _MOST_STARTING - len(starting))):
                    await self._add(key, template, revision)
        except Blocked as error:
            why, again = error, _AFTER_FAILURE
        message = f"{ready} of {wanted} pods are ready. {why.message}".strip()
        return Level(ready, conditions.Finding("PoolFull", False, why.reason, message), again)

    async def _weed(self, key: Key, revision: str, wanted: int) -> list[Json]:
        context = self._context
        living = [pod for pod in pool.members(context, key) if "deletionTimestamp" not in pod["metadata"]]
        usable = [pod for pod in living if pool.is_usable(context, pod, revision)]
        extra = {
            each.name for each in pools.surplus([pool.as_idle(context, pod) for pod in usable], wanted=wanted)
        }
        kept = {pod["metadata"]["name"]: pod for pod in usable if pod["metadata"]["name"] not in extra}
        weeds = [pod for pod in living if pod["metadata"]["name"] not in kept]
        if any(pod not in usable and pool.sealed_revision(context, pod) == revision for pod in weeds):
            self._failed[key] = time.monotonic()
        with contextlib.ExitStack() as stack:
            # All before the first wait, so that no claim takes one meanwhile.
            for pod in weeds:
                stack.enter_context(context.reserve_pod(pod))
            for pod in weeds:
                # If it has changed, an earlier leader may have given it to a Sandbox.
                await context.api.delete(api.PODS, pod, unchanged=True)
        return list(kept.values())

    async def _add(self, key: Key, template: TemplateSpec, revision: str) -> None:
        context = self._context
        # Raises while no agent could serve the pod.
        context.agents.any_with_store()
        spec = manifests.spec(template, default_image=context.settings.workspace_image)
        spec = manifests.spread(manifests.placed(spec, node=context.agents.store_node), pool=key[1])
        if (owner := context.cache.templates.items.get(key)) is None:
            return
        name = manifests.name_for(key[1], secrets.token_hex(8), 0)
        pod = await pod_requests.create(
            context.api, manifests.manifest(owner, name, spec, label=names.POOL_LABEL)
        )
        sealing = {
            "op": "add",
            "path": api.pointer("annotations", pool.SEAL),
            "value": pool.seal(context, pod, revision),
        }
        context.cache.pods.put(await context.api.patch(api.PODS, pod, [sealing]))

    async def _assign(self, key: Key, template: TemplateSpec, pod: Json) -> None:
        meta, link = pod["metadata"], self._context.agents.find(pod["spec"].get("nodeName"))
        if link is not None and meta["uid"] not in link.reports:
            pooled = assignment.Pooled(template=key[1], pod_name=meta["name"])
            await link.assign(claims.idle_terms(template, pooled, namespace=key[0], pod_uid=meta["uid"]))

    async def _release_gone(self, key: Key) -> None:
        context = self._context
        for link, report in context.agents.idle_reports_of(key):
            name = report.pooled.pod_name if report.pooled else ""
            if link.connected and await pod_requests.find(context, key[0], name, report.pod_uid) is None:
                await link.release(report.pod_uid)

    def _why_not_ready(self, pod: Json) -> str:
        report = pool.report_of(self._context, pod)
        why = pod_status.why_not_running(pod) or (
            f"cannot be served: {report.error}" if report and report.error else None
        )
        return f"Pod {pod['metadata']['name']} {why}".rstrip(". ") + "." if why else ""
