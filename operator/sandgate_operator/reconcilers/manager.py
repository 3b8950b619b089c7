"""Which change leads to which reconcile, and running the reconcilers while this replica leads."""

import asyncio
import functools

from sandgate import assignment, names
from sandgate.models.base import Json
from sandgate_operator.cluster.cache import Key, drives_named, key_of
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import drives, installation, templates
from sandgate_operator.reconcilers.queue import Queue
from sandgate_operator.reconcilers.sandboxes import reconcile as sandboxes


class Manager:
    def __init__(self, context: Context) -> None:
        self._context, self._cache = context, context.cache
        self._templates, self._drives = Queue("SandboxTemplate"), Queue("Drive")
        self._sandboxes, self._installation = Queue("Sandbox"), Queue("Installation")
        context.cache.templates.on_change = self._template_changed
        context.cache.drives.on_change = self._drive_changed
        context.cache.sandboxes.on_change = self._sandbox_changed
        context.cache.pods.on_change = self._pod_changed
        context.fleet.on_report = self._report_changed
        context.fleet.on_state = self._agents_changed

    async def run(self) -> None:
        context, cache = self._context, self._cache
        own = installation.Installation(context)
        await asyncio.gather(
            self._installation.run(own.reconcile, lambda: [installation.KEY]),
            self._templates.run(
                functools.partial(templates.reconcile, context), lambda: [*cache.templates.items]
            ),
            self._drives.run(functools.partial(drives.reconcile, context), lambda: [*cache.drives.items]),
            self._sandboxes.run(functools.partial(sandboxes.reconcile, context), self._all_sandboxes),
        )

    def _all_sandboxes(self) -> list[Key]:
        reports = (report for link in self._context.fleet.connected() for report in link.reports.values())
        return [*self._cache.sandboxes.items, *((report.namespace, report.sandbox) for report in reports)]

    def _template_changed(self, old: Json | None, new: Json | None) -> None:
        key = key_of(new or old or {})
        self._templates.add(key)
        if _revision(old) != _revision(new):
            self._sandboxes.add(*self._cache.sandboxes_of_template(key))

    def _drive_changed(self, old: Json | None, new: Json | None) -> None:
        key = key_of(new or old or {})
        self._drives.add(key)
        # Usage figures change all the time, and no Sandbox depends on them.
        if _as_sandboxes_see_it(old) != _as_sandboxes_see_it(new):
            for sandbox in self._cache.sandboxes_of_drive(key):
                self._sandboxes.add(sandbox)
                self._add_drives_of(self._cache.sandboxes.items[sandbox])

    def _sandbox_changed(self, old: Json | None, new: Json | None) -> None:
        for item in filter(None, (old, new)):
            namespace, _ = key = key_of(item)
            self._sandboxes.add(key)
            self._templates.add((namespace, item["spec"]["template"]))
            self._add_drives_of(item)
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
        if sandbox := meta.get("labels", {}).get(names.SANDBOX_LABEL):
            self._sandboxes.add((meta["namespace"], sandbox))
        elif meta["namespace"] == own_namespace:
            pods = self._cache.pods
            self._context.fleet.track(pods.items[key] for key in pods.tagged(own_namespace, "agent"))
            self._installation.add(installation.KEY)

    def _report_changed(self, report: assignment.Report) -> None:
        self._sandboxes.add((report.namespace, report.sandbox))
        self._drives.add(*((report.namespace, name) for name in report.drives))

    def _agents_changed(self) -> None:
        self._sandboxes.add(*self._all_sandboxes())
        self._drives.add(*self._cache.drives.items)


def _revision(item: Json | None) -> object:
    return item and (item["metadata"]["uid"], item["metadata"]["generation"])


def _as_sandboxes_see_it(drive: Json | None) -> object:
    status = drive.get("status", {}) if drive else {}
    return _revision(drive), status.get("writer", {}).get("uid"), status.get("conditions")
