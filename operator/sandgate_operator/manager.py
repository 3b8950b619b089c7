"""Which change leads to which reconcile, and running the reconcilers while this replica leads."""

import asyncio
import functools
from collections.abc import Iterable

from sandgate import assignment, failover, names, pools
from sandgate.models.base import Json
from sandgate_operator.controllers import (
    denial_events,
    drive_snapshots,
    policies,
    sandbox_snapshots,
    templates,
)
from sandgate_operator.controllers.drives import reconcile as drives
from sandgate_operator.controllers.drives import verification
from sandgate_operator.controllers.pools import PoolFiller
from sandgate_operator.controllers.sandboxes import reconcile as sandboxes
from sandgate_operator.kube import private_secrets
from sandgate_operator.kube.cache import Key, drives_named, key_of
from sandgate_operator.maintenance import audit_expiry, checkpoint_gc, installation, store_gc
from sandgate_operator.runtime.context import Context
from sandgate_operator.runtime.queue import Queue, Reconcile

# Starting a pod takes far more of a node than a claim does, so a pool is refilled just after.
_REFILL_SECONDS = 0.3
# A claim takes its own Drives. Their figures can follow, and one pass then covers all its steps.
_DRIVE_SECONDS = 0.1


class Manager:
    def __init__(self, context: Context) -> None:
        self._context, self._cache = context, context.cache
        self._templates = Queue("SandboxTemplate", linger=_REFILL_SECONDS)
        self._drives = Queue("Drive", linger=_DRIVE_SECONDS)
        self._sandboxes, self._installation = Queue("Sandbox"), Queue("Installation")
        self._snapshots, self._discovery, self._collection = (
            Queue("DriveSnapshot"),
            Queue("Snapshots"),
            Queue("Garbage"),
        )
        self._policies, self._copies = Queue("SandboxPolicy"), Queue("SandboxSnapshot")
        self._sweeping = Queue("Checkpoints")
        self._denials, self._expiry = Queue("Denials"), Queue("Audit")
        context.cache.sandbox_snapshots.on_change = self._copy_changed
        context.checkpoint_jobs.on_done = self._checkpoint_ended
        context.cache.policies.on_change = lambda old, new: self._policies.add(key_of(new or old or {}))
        context.cache.secrets.on_change = self._secret_changed
        context.discover_snapshots = lambda namespace: self._discovery.add((namespace, ""))
        context.cache.snapshots.on_change = self._snapshot_changed
        context.cache.nodes.on_change = self._node_changed
        context.cache.templates.on_change = self._template_changed
        context.cache.drives.on_change = self._drive_changed
        context.cache.sandboxes.on_change = self._sandbox_changed
        context.cache.pods.on_change = self._pod_changed
        context.agents.on_report = self._report_changed
        context.agents.on_state_change = self._agents_changed

    async def run(self) -> None:
        context, cache = self._context, self._cache
        own = installation.Installation(context)
        verifier = verification.Verifier(context, on_done=self._drives.add)
        work: list[tuple[Queue, Reconcile, Iterable[Key]]] = [
            (self._installation, own.reconcile, [installation.KEY]),
            (self._collection, functools.partial(store_gc.reconcile, context), [installation.KEY]),
            (
                self._discovery,
                functools.partial(drive_snapshots.discover, context),
                {(each, "") for each, _ in cache.drives.items},
            ),
            (self._policies, functools.partial(policies.reconcile, context), cache.policies.items),
            (
                self._templates,
                functools.partial(templates.reconcile, context, PoolFiller(context)),
                self._all_templates(),
            ),
            (
                self._copies,
                functools.partial(sandbox_snapshots.reconcile, context),
                cache.sandbox_snapshots.items,
            ),
            (self._sweeping, checkpoint_gc.CheckpointCollector(context).reconcile, [installation.KEY]),
            (self._denials, denial_events.DenialReporter(context).reconcile, []),
            (self._expiry, functools.partial(audit_expiry.reconcile, context), [installation.KEY]),
            (self._drives, functools.partial(drives.reconcile, context, verifier), cache.drives.items),
            (self._snapshots, functools.partial(drive_snapshots.reconcile, context), cache.snapshots.items),
            (self._sandboxes, functools.partial(sandboxes.reconcile, context), self._all_sandboxes()),
        ]
        for queue, _, everything in work:
            queue.open(everything)
        await asyncio.gather(*(queue.run(self._if_watched(reconcile)) for queue, reconcile, _ in work))

    def _if_watched(self, reconcile: Reconcile) -> Reconcile:
        """Agents also report pods of a namespace that is no longer watched, which would look abandoned."""

        async def guarded(key: Key) -> float | None:
            return None if key[0] and self._context.settings.refusal_of(key[0]) else await reconcile(key)

        return guarded

    def _all_reports(self) -> list[assignment.Report]:
        return [report for link in self._context.agents.connected() for report in link.reports.values()]

    def _all_sandboxes(self) -> list[Key]:
        served = ((report.namespace, report.sandbox) for report in self._all_reports() if report.sandbox)
        return [*self._cache.sandboxes.items, *served]

    def _all_templates(self) -> list[Key]:
        served = (
            (report.namespace, report.pooled.template) for report in self._all_reports() if report.pooled
        )
        return [*self._cache.templates.items, *served]

    def _copy_changed(self, old: Json | None, new: Json | None) -> None:
        namespace, name = key = key_of(new or old or {})
        self._copies.add(key)
        self._sandboxes.add(*self._cache.sandboxes.tagged(namespace, f"snapshot/{name}"))

    def _checkpoint_ended(self, sandbox: Key) -> None:
        self._sandboxes.add(sandbox)
        self._add_copies_of(sandbox)

    def _add_copies_of(self, sandbox: Key) -> None:
        self._sandboxes.add(*self._cache.sandboxes.tagged(sandbox[0], f"sandbox/{sandbox[1]}"))
        self._copies.add(*self._cache.sandbox_snapshots.tagged(sandbox[0], f"sandbox/{sandbox[1]}"))

    def _template_changed(self, old: Json | None, new: Json | None) -> None:
        key = key_of(new or old or {})
        self._templates.add(key)
        if _revision(old) != _revision(new):
            self._sandboxes.add(*self._cache.sandboxes_of_template(key))

    def _drive_changed(self, old: Json | None, new: Json | None) -> None:
        key = key_of(new or old or {})
        self._drives.add(key)
        # Usage figures change all the time, and nothing depends on them.
        if _as_others_see_it(old) != _as_others_see_it(new):
            self._snapshots.add(*self._cache.snapshots.tagged(key[0], f"drive/{key[1]}"))
            for kind in ("drive", "deleted"):
                self._drives.add(*self._cache.drives.tagged(key[0], f"{kind}/{key[1]}"))
            for sandbox in self._cache.sandboxes_of_drive(key):
                self._sandboxes.add(sandbox)
                self._add_drives_of(self._cache.sandboxes.items[sandbox])

    def _snapshot_changed(self, old: Json | None, new: Json | None) -> None:
        namespace, name = key = key_of(new or old or {})
        # Each pass asks the store, so its own status must not start another.
        if _revision(old) != _revision(new) or (new and "conditions" not in new["status"]):
            self._snapshots.add(key)
        self._drives.add(*self._cache.drives.tagged(namespace, f"snapshot/{name}"))

    def _secret_changed(self, old: Json | None, new: Json | None) -> None:
        item = new or old or {}
        namespace = (private_secrets.about(item) or item["metadata"])["namespace"]
        self._sandboxes.add(*self._cache.sandboxes.tagged(namespace, "all"))

    def _node_changed(self, old: Json | None, new: Json | None) -> None:
        if failover.seconds_left(old, patience=0, now=0) != failover.seconds_left(new, patience=0, now=0):
            self._sandboxes.add(*self._cache.sandboxes.items)
            self._drives.add(*self._cache.drives.items)
        if _openness(old) != _openness(new):
            self._templates.add(*self._cache.templates.items)

    def _sandbox_changed(self, old: Json | None, new: Json | None) -> None:
        if not self._context.is_leader:
            return  # or the first listing would walk a Drive's line once for each of its waiters
        for item in filter(None, (old, new)):
            namespace, _ = key = key_of(item)
            self._sandboxes.add(key)
            if new is None:
                self._denials.add(key)
            self._templates.add((namespace, item["spec"]["template"]))
            self._add_drives_of(item)
            self._add_copies_of(key)
            # A waiter that leaves one line can free the way in another.
            if (
                new is None
                or old is None
                or old["metadata"].get("annotations") != new["metadata"].get("annotations")
            ):
                self._add_neighbouring_drives(item)

    def _add_drives_of(self, sandbox: Json) -> None:
        self._drives.add(*((sandbox["metadata"]["namespace"], name) for name in drives_named(sandbox)))

    def _add_neighbouring_drives(self, sandbox: Json) -> None:
        for name in drives_named(sandbox):
            for other in self._cache.sandboxes_of_drive((sandbox["metadata"]["namespace"], name)):
                self._add_drives_of(self._cache.sandboxes.items[other])

    def _pod_changed(self, old: Json | None, new: Json | None) -> None:
        meta, own_namespace = (new or old or {})["metadata"], self._context.settings.namespace
        labels, item = meta.get("labels", {}), new or old or {}
        if sandbox := labels.get(names.SANDBOX_LABEL):
            self._sandboxes.add((meta["namespace"], sandbox))
            # It may never have heard of its claim.
            link = self._context.agents.find(item["spec"].get("nodeName"))
            if link and (report := link.reports.get(meta["uid"])) and report.pooled:
                self._report_changed(report)
        elif template := labels.get(names.POOL_LABEL):
            self._templates.add((meta["namespace"], template))
        elif meta["namespace"] == own_namespace:
            pods = self._cache.pods
            self._context.agents.sync_with_pods(
                pods.items[key] for key in pods.tagged(own_namespace, "agent")
            )
            self._installation.add(installation.KEY)

    def _report_changed(self, report: assignment.Report) -> None:
        if report.pooled:
            self._templates.add((report.namespace, report.pooled.template))
        else:
            self._sandboxes.add((report.namespace, report.sandbox))
        if report.denials:
            self._denials.add((report.namespace, report.sandbox))
        self._drives.add(*((report.namespace, name) for name in report.drives))

    def _agents_changed(self) -> None:
        self._installation.add(installation.KEY)
        self._sandboxes.add(*self._all_sandboxes())
        self._drives.add(*self._cache.drives.items)
        self._snapshots.add(*self._cache.snapshots.items)
        self._templates.add(*self._all_templates())
        self._copies.add(*self._cache.sandbox_snapshots.items)
        for link in self._context.agents.connected():
            self._discovery.add(*((namespace, "") for namespace in link.news.rescues))


def _openness(node: Json | None) -> object:
    return node and (pools.is_open(node, ()), node["spec"].get("taints"))


def _revision(item: Json | None) -> object:
    return item and (item["metadata"]["uid"], item["metadata"]["generation"])


def _as_others_see_it(drive: Json | None) -> object:
    status = drive.get("status", {}) if drive else {}
    return (
        _revision(drive),
        status.get("writer", {}).get("uid"),
        status.get("restored"),
        status.get("conditions"),
    )
