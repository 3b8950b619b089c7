"""Runs kopf with all the handlers."""

import asyncio

import kopf

from sandgate_operator.admission.kopf_bridge import KopfBridge
from sandgate_operator.handlers import (  # noqa: F401 (importing a module registers its handlers)
    builtin_kinds,
    drive_merges,
    drive_snapshots,
    drives,
    lifecycle,
    policies,
    sandbox_snapshots,
    sandboxes,
    templates,
)
from sandgate_operator.handlers.registry import REGISTRY, Memo
from sandgate_operator.kube import listing
from sandgate_operator.runtime.context import Context


async def run(context: Context, bridge: KopfBridge, *, probe_url: str) -> None:
    """Run until the process is told to stop."""
    namespaces = context.settings.watched
    await listing.wait_for_crds(context.api)
    async with asyncio.TaskGroup() as tasks:
        syncing = tasks.create_task(context.initial_sync.run(context.api, context.cache, namespaces))
        kopf_tasks = await kopf.spawn_tasks(
            registry=REGISTRY,
            memo=Memo(context, bridge),
            clusterwide=namespaces is None,
            namespaces=namespaces or (),
            liveness_endpoint=probe_url,
            # Our Lease picks the leader. kopf's peering would pause the other replica's watches.
            standalone=True,
        )
        try:
            await asyncio.wait(kopf_tasks, return_when=asyncio.FIRST_COMPLETED)
        except asyncio.CancelledError:
            for task in kopf_tasks:
                task.cancel()
            await asyncio.wait(kopf_tasks)
            raise
        # kopf takes every other task for its own. It would wait 5 s for them, and then cancel them.
        await kopf.run_tasks(kopf_tasks, ignored=asyncio.all_tasks())
        syncing.cancel()
