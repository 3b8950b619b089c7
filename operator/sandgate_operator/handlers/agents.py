"""What news from a node agent means. It arrives over our own connections, so kopf has no part in it."""

import functools

from sandgate import assignment
from sandgate_operator.handlers import dependents
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context
from sandgate_operator.runtime.queues import INSTALLATION


def connect(context: Context) -> None:
    context.agents.on_report = functools.partial(report_changed, context)
    context.agents.on_state_change = functools.partial(agents_changed, context)
    context.checkpoint_jobs.on_done = functools.partial(checkpoint_ended, context)


def report_changed(context: Context, report: assignment.Report) -> None:
    queues = context.queues
    if report.pooled:
        queues.templates.add((report.namespace, report.pooled.template))
    else:
        queues.sandboxes.add((report.namespace, report.sandbox))
    if report.denials:
        queues.denial_events.add((report.namespace, report.sandbox))
    queues.drives.add(*((report.namespace, name) for name in report.drives))


def agents_changed(context: Context) -> None:
    """An agent connected, disconnected or changed its own state. Almost anything may depend on that."""
    queues, cache = context.queues, context.cache
    queues.installation.add(INSTALLATION)
    queues.sandboxes.add(*dependents.all_sandboxes(context))
    queues.drives.add(*cache.drives.items)
    queues.drive_snapshots.add(*cache.drive_snapshots.items)
    queues.drive_merges.add(*cache.drive_merges.items)
    queues.templates.add(*dependents.all_templates(context))
    queues.sandbox_snapshots.add(*cache.sandbox_snapshots.items)
    for link in context.agents.connected():
        for namespace in link.news.rescues:
            context.discover_snapshots(namespace)


def checkpoint_ended(context: Context, sandbox: Key) -> None:
    context.queues.sandboxes.add(sandbox)
    dependents.queue_copies_of(context, sandbox)
