"""One reconcile of a Drive."""

import contextlib
from collections.abc import Iterator

from sandgate import conditions, drafts, drive_lifecycle, references, storage
from sandgate.models.base import Json
from sandgate.models.drive import Drive, DriveSpec, DriveStatus, Restore
from sandgate.models.snapshot import DriveSnapshot
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents import api_writers
from sandgate_operator.agents.link import AgentError
from sandgate_operator.controllers import sources
from sandgate_operator.controllers.drives import draft_reconcile, mounts, provisioning
from sandgate_operator.controllers.drives.verification import Verifier
from sandgate_operator.drive_access import writers
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context

# No watch event comes when these reasons clear, so the reconcile is repeated after this long.
_POLL_SECONDS = {
    Reason.STORE_UNAVAILABLE: 3,
    Reason.SOURCE_DENIED: 30,
    Reason.SOURCE_NOT_FOUND: 30,
    Reason.SOURCE_NOT_READY: 1,
    Reason.RESTORING: 1,
    Reason.DATA_MISSING: 30,
}
_HELD_POLL_SECONDS = 1


async def reconcile(context: Context, verifier: Verifier, key: Key) -> float | None:
    async with context.lock_drives([key]):
        if key not in context.cache.drives.items:
            verifier.forget(key)
            return None
        if drafts.is_draft(context.cache.drives.items[key]):
            return await draft_reconcile.run(context, key)
        return await _DriveReconcile(context, verifier, key).run()


class _DriveReconcile:
    """Each step runs even if an earlier one is blocked, so that a faulty Drive can still be released."""

    def __init__(self, context: Context, verifier: Verifier, key: Key) -> None:
        self._context, self._verifier, self._key = context, verifier, key
        self._item: Json = context.cache.drives.items[key]
        self._drive = context.cache.drives.get(key)
        self._status = reporting.status_of(self._item, DriveStatus)
        self._blocked = self._drive if isinstance(self._drive, Blocked) else None
        self._requeue_after: float | None = None

    async def run(self) -> float | None:
        context, item, drive = self._context, self._item, self._drive
        stored = self._status.holds("Stored", generation=item["metadata"]["generation"])
        stored &= context.agents.store_name in (None, self._status.store)
        with self._catching_blocked():
            await self._hand_over()
        deleting = "deletionTimestamp" in item["metadata"]
        # A deleted Drive goes on as before while a fork or a snapshot has yet to copy it.
        kept_for = await self._waiting_copies() if deleting else []
        with self._catching_blocked():
            if deleting and not kept_for:
                self._blocked = None
                await self._delete()
                return None
            if isinstance(drive, Drive) and not stored:
                found = await provisioning.ensure_stored(context, item, drive)
                if found is None:
                    return 1
                stored = True
                self._update_status(
                    store=context.agents.store_name, restored=found.restored, used_bytes=found.used_bytes
                )
            if (
                isinstance(drive, Drive)
                and drive.spec.restore
                and drive.spec.restore.token != self._status.restored
            ):
                await self._restore(drive.spec.restore)
        with self._catching_blocked():
            self._observe_usage(stored=stored)

        if kept_for:
            self._blocked = self._blocked or references.held_for(kept_for)
            self._requeue_after = _HELD_POLL_SECONDS
        blocked = self._blocked
        in_store = conditions.Finding(
            "Stored", stored, blocked.reason if blocked and not stored else Reason.STORED
        )
        findings = [*conditions.summary(blocked), in_store]
        await reporting.set_status(context, context.cache.drives, item, self._status, findings)
        return _POLL_SECONDS.get(blocked.reason, self._requeue_after) if blocked else self._requeue_after

    @contextlib.contextmanager
    def _catching_blocked(self) -> Iterator[None]:
        """Keep the first reason for which a step is blocked, and go on with the next step."""
        try:
            yield
        except Blocked as error:
            self._blocked = self._blocked or error
        except AgentError as error:
            self._blocked = self._blocked or Blocked(
                Reason.STORE_UNAVAILABLE, f"Cannot reach the Drive's data: {error}"
            )

    def _update_status(self, **changes: object) -> None:
        self._status = self._status.model_copy(update=changes)

    async def _hand_over(self) -> None:
        """Give the Drive to its next writer, once the present one has released it."""
        current, chosen = self._status.writer, mounts.next_writer(self._context.cache, self._key)
        if current is not None and (chosen is None or chosen.uid != current.uid):
            spec = self._drive.spec if isinstance(self._drive, Drive) else DriveSpec()
            left = self._context.seconds_until_lost(current.node, [spec])
            self._requeue_after = max(left, 1) if left is not None else None
            lost = left is not None and left <= 0
            if not await mounts.confirm_released(self._context, self._key, current, node_is_lost=lost):
                return
            # Choose again, because other Drives and Sandboxes may have changed while the store was asked.
            chosen = mounts.next_writer(self._context.cache, self._key)
        self._update_status(writer=chosen)
        report = self._context.agents.report(chosen.node, chosen.pod_uid or "") if chosen else None
        if report is not None and report.error and report.error_in == "mounts":
            await api_writers.stop(self._context.agents, self._key)
            self._requeue_after = 1

    async def _waiting_copies(self, *, before_restore: bool = False) -> list[Json]:
        if not isinstance(self._drive, Drive) or not drive_lifecycle.has_data(self._drive):
            return []
        return await sources.waiting_for(self._context, self._item, before_restore=before_restore)

    async def _delete(self) -> None:
        drive_lifecycle.require_unmounted(
            self._status.writer, writers.pods_with(self._context.cache, self._key)
        )
        await api_writers.stop(self._context.agents, self._key)
        await self._context.agents.ask_store(storage.TrashDrive(*self._key, self._item["metadata"]["uid"]))
        await reporting.remove_finalizer(self._context, self._context.cache.drives, self._item)

    async def _restore(self, wanted: Restore) -> None:
        context, writer = self._context, self._status.writer
        snapshot = context.cache.drive_snapshots.get((self._key[0], wanted.snapshot))
        drive_lifecycle.require_restorable(
            wanted, snapshot if isinstance(snapshot, DriveSnapshot) else None, writer
        )
        if await self._waiting_copies(before_restore=True):
            raise Blocked(
                Reason.RESTORING, "A snapshot or a fork that was asked for earlier is copying it first."
            )
        await api_writers.stop(context.agents, self._key)
        try:
            kept = await context.agents.ask_store(storage.Restore(*self._key, wanted.snapshot, wanted.token))
        except AgentError as error:
            if error.refused:
                raise Blocked(Reason.RESTORE_REFUSED, f"Cannot restore: {error}") from error
            raise
        self._update_status(restored=wanted.token, before_restore=kept)
        context.discover_snapshots(self._key[0])
        if found := await context.agents.ask_store(storage.FindDrive(*self._key)):
            self._update_status(used_bytes=found.used_bytes)

    def _observe_usage(self, *, stored: bool) -> None:
        context, key, status = self._context, self._key, self._status
        pods, writer = writers.pods_with(context.cache, key), status.writer
        reports = {name: mounts.report_of(context, key, pod) for name, pod in pods.items()}
        usage = reports.get(writer.sandbox) if writer else None
        contenders = [each.uid for each in mounts.contenders(context.cache, *key)]
        self._status = drive_lifecycle.with_usage(status, pods, usage, contenders)
        if stored:
            self._update_status(verification=self._verifier.result(self._item, status.verification))
        checked = self._status.verification
        faults = [report.fault for report in reports.values() if report and report.fault]
        if faults := [*faults, *(checked.faults if checked else ())]:
            raise Blocked(Reason.DRIVE_FAULT, faults[0])
