"""Finding and queueing the objects that depend on one that changed."""

from sandgate import assignment
from sandgate.models.base import Json
from sandgate_operator.kube.cache import Key, drives_named, key_of
from sandgate_operator.runtime.context import Context


def spec_version(item: Json | None) -> object:
    """A value that changes with the object's spec, and not with its status."""
    return item and (item["metadata"]["uid"], item["metadata"]["generation"])


def queue_drives_of(context: Context, sandbox: Json) -> None:
    context.queues.drives.add(*((sandbox["metadata"]["namespace"], name) for name in drives_named(sandbox)))
    namespace, name = key_of(sandbox)
    context.queues.drives.add(*context.cache.drives.tagged(namespace, f"draft/{name}"))


def queue_copies_of(context: Context, sandbox: Key) -> None:
    """Queue the Sandbox's forks and SandboxSnapshots."""
    namespace, tag = sandbox[0], f"sandbox/{sandbox[1]}"
    context.queues.sandboxes.add(*context.cache.sandboxes.tagged(namespace, tag))
    context.queues.sandbox_snapshots.add(*context.cache.sandbox_snapshots.tagged(namespace, tag))


def all_sandboxes(context: Context) -> list[Key]:
    """Those in the cache, and those that are gone while an agent still reports their pods."""
    reported = ((report.namespace, report.sandbox) for report in _all_reports(context) if report.sandbox)
    return [*context.cache.sandboxes.items, *reported]


def all_templates(context: Context) -> list[Key]:
    """Those in the cache, and those that are gone while an agent still reports their idle pods."""
    reported = ((each.namespace, each.pooled.template) for each in _all_reports(context) if each.pooled)
    return [*context.cache.templates.items, *reported]


def _all_reports(context: Context) -> list[assignment.Report]:
    return [report for link in context.agents.connected() for report in link.reports.values()]
