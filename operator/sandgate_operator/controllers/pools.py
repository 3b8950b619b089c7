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
_RETRY_SECONDS = 5.0
_MAX_STARTING = 16


@dataclasses.dataclass(frozen=True)
class PoolState:
    """How many pods are ready, the PoolFull condition, and when to check again."""

    ready: int
    finding: conditions.Finding
    requeue_after: float | None = None


class PoolFiller:
    """Creates and deletes idle pods, and remembers which pools have just had a pod fail."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._failed_at: dict[Key, float] = {}

    async def fill(self, key: Key, template: TemplateSpec | None) -> PoolState:
        """With no template, or an invalid one, the pool is emptied."""
        context = self._context
        wanted = template.pool.min_idle if template and template.pool else 0
        revision = pool.revision(context, template) if template and wanted else ""
        await self._release_deleted(key)
        kept = await self._remove_unwanted(key, revision, wanted)
        if template is None or not wanted:
            self._failed_at.pop(key, None)
            return PoolState(0, conditions.Finding("PoolFull", True, Reason.FULL))

        await asyncio.gather(*(self._assign(key, template, pod) for pod in kept))
        starting = [pod for pod in kept if not pool.as_idle(context, pod).ready]
        ready, requeue_after = len(kept) - len(starting), None
        if len(context.cache.pods.tagged(key[0], f"pool/{key[1]}")) > len(kept):
            # Check again later: a pod whose claim is never stored returns to the pool, to be deleted.
            requeue_after = _RETRY_SECONDS
        if ready == wanted:
            return PoolState(ready, conditions.Finding("PoolFull", True, Reason.FULL), requeue_after)
        why = Blocked(Reason.FILLING, self._why_not_ready(starting[0]) if starting else "")
        try:
            if (
                len(kept) < wanted
                and time.monotonic() < self._failed_at.get(key, -_RETRY_SECONDS) + _RETRY_SECONDS
            ):
                requeue_after = 1.0
            else:
                for _ in range(min(wanted - len(kept), _MAX_STARTING - len(starting))):
                    await self._create_pod(key, template, revision)
        except Blocked as error:
            why, requeue_after = error, _RETRY_SECONDS
        message = f"{ready} of {wanted} pods are ready. {why.message}".strip()
        return PoolState(ready, conditions.Finding("PoolFull", False, why.reason, message), requeue_after)

    async def _remove_unwanted(self, key: Key, revision: str, wanted: int) -> list[Json]:
        """Delete the idle pods that are unusable or surplus, and return the rest."""
        context = self._context
        living = [
            pod for pod in pool.unclaimed_pods(context, key) if "deletionTimestamp" not in pod["metadata"]
        ]
        usable = [pod for pod in living if pool.is_usable(context, pod, revision)]
        extra = {
            each.name for each in pools.surplus([pool.as_idle(context, pod) for pod in usable], wanted=wanted)
        }
        kept = {pod["metadata"]["name"]: pod for pod in usable if pod["metadata"]["name"] not in extra}
        unwanted = [pod for pod in living if pod["metadata"]["name"] not in kept]
        if any(pod not in usable and pool.sealed_revision(context, pod) == revision for pod in unwanted):
            self._failed_at[key] = time.monotonic()
        with contextlib.ExitStack() as stack:
            # Reserve them all before the first await, so that no claim takes one meanwhile.
            for pod in unwanted:
                stack.enter_context(context.reserve_pod(pod))
            for pod in unwanted:
                # Keep a pod that has changed, because an earlier leader may have given it to a Sandbox.
                await context.api.delete(api.PODS, pod, unchanged=True)
        return list(kept.values())

    async def _create_pod(self, key: Key, template: TemplateSpec, revision: str) -> None:
        context = self._context
        # This raises Blocked while no agent could serve the pod.
        context.agents.any_with_store()
        spec = manifests.spec(
            template, default_image=context.settings.workspace_image, nodes=context.settings.sandbox_nodes
        )
        spec = manifests.with_pool_spread(
            manifests.with_node_affinity(spec, node=context.agents.store_node), pool=key[1]
        )
        if (owner := context.cache.templates.items.get(key)) is None:
            return
        name = manifests.name_for(key[1], secrets.token_hex(8), 0)
        pod = await pod_requests.create(
            context.api, manifests.manifest(owner, name, spec, template.pod, label=names.POOL_LABEL)
        )
        sealing = {
            "op": "add",
            "path": api.pointer("annotations", pool.SEAL_ANNOTATION),
            "value": pool.seal(context, pod, revision),
        }
        context.cache.pods.put(await context.api.patch(api.PODS, pod, [sealing]))

    async def _assign(self, key: Key, template: TemplateSpec, pod: Json) -> None:
        meta, link = pod["metadata"], self._context.agents.find(pod["spec"].get("nodeName"))
        if link is not None and meta["uid"] not in link.reports:
            pooled = assignment.Pooled(template=key[1], pod_name=meta["name"])
            await link.assign(claims.idle_terms(template, pooled, namespace=key[0], pod_uid=meta["uid"]))

    async def _release_deleted(self, key: Key) -> None:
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
