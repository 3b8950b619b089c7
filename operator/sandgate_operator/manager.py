"""Runs each queue with its reconcile, for as long as this replica holds the Lease."""

import asyncio
from collections.abc import Iterable
from functools import partial

from sandgate_operator.controllers import (
    denial_events,
    drive_merges,
    drive_snapshots,
    policies,
    pools,
    sandbox_snapshots,
    sources,
    templates,
)
from sandgate_operator.controllers.drives import reconcile as drives
from sandgate_operator.controllers.drives.verification import Verifier
from sandgate_operator.controllers.sandboxes import reconcile as sandboxes
from sandgate_operator.handlers import dependents
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.maintenance import audit_expiry, checkpoint_gc, installation, mark_gc, store_gc
from sandgate_operator.runtime import failures
from sandgate_operator.runtime.context import Context
from sandgate_operator.runtime.queue import Queue, Reconcile
from sandgate_operator.runtime.queues import INSTALLATION


async def run(context: Context) -> None:
    """Each queue starts with all of its keys, because changes were ignored while another replica led."""
    queues, cache = context.queues, context.cache
    verifier, filler = Verifier(context, on_done=queues.drives.add), pools.PoolFiller(context)
    drive_namespaces = {(namespace, "") for namespace, _ in cache.drives.items}
    work: list[tuple[Queue, Reconcile, Iterable[Key]]] = [
        (queues.installation, installation.Installation(context).reconcile, [INSTALLATION]),
        (queues.store_gc, partial(store_gc.reconcile, context), [INSTALLATION]),
        (queues.snapshot_discovery, partial(drive_snapshots.discover, context), drive_namespaces),
        (queues.policies, partial(policies.reconcile, context), cache.policies.items),
        (queues.templates, partial(templates.reconcile, context, filler), dependents.all_templates(context)),
        (
            queues.sandbox_snapshots,
            partial(sandbox_snapshots.reconcile, context),
            cache.sandbox_snapshots.items,
        ),
        (queues.checkpoint_gc, checkpoint_gc.CheckpointCollector(context).reconcile, [INSTALLATION]),
        (queues.mark_gc, partial(mark_gc.reconcile, context), [INSTALLATION]),
        (queues.denial_events, denial_events.DenialReporter(context).reconcile, []),
        (queues.audit_expiry, partial(audit_expiry.reconcile, context), [INSTALLATION]),
        (queues.drives, partial(drives.reconcile, context, verifier), cache.drives.items),
        (queues.drive_snapshots, partial(drive_snapshots.reconcile, context), cache.drive_snapshots.items),
        (queues.drive_merges, partial(drive_merges.reconcile, context), cache.drive_merges.items),
        (queues.sandboxes, partial(sandboxes.reconcile, context), dependents.all_sandboxes(context)),
    ]
    for queue, _, keys in work:
        queue.open(keys)
    await asyncio.gather(*(queue.run(_guarded(context, queue, reconcile)) for queue, reconcile, _ in work))


def _guarded(context: Context, queue: Queue, reconcile: Reconcile) -> Reconcile:
    async def run(key: Key) -> float | None:
        try:
            return await reconcile(key)
        except sources.JustBound:
            return 0

    # The queue of each of our kinds has that kind's name.
    if kind := api.OURS.get(queue.name):
        return _only_if_watched(
            context, failures.shown_as_condition(context, context.cache.tables[kind], run)
        )
    return _only_if_watched(context, run)


def _only_if_watched(context: Context, reconcile: Reconcile) -> Reconcile:
    """Agents also report the pods of a namespace that is no longer watched, which would look abandoned."""

    async def guarded(key: Key) -> float | None:
        return None if key[0] and context.settings.why_not_watched(key[0]) else await reconcile(key)

    return guarded
