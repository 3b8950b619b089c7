"""The decisions of a Drive's reconcile, besides who writes it next, which is in `writers`."""

from collections.abc import Collection, Mapping

from sandgate import assignment, stamps
from sandgate.models.drive import Drive, DriveStatus, Restore, Writer
from sandgate.models.snapshot import DriveSnapshot
from sandgate.reasons import Blocked, Reason


def has_released(
    writer: Writer, report: assignment.Report | None, *, agent_answers: bool, node_is_lost: bool
) -> bool:
    """Whether the Drive may be taken from this writer.

    The agent's report decides, because a Sandbox can vanish early if someone removes its finalizer.
    """
    if writer.node is None or writer.pod_uid is None:
        return True
    if not agent_answers:
        return node_is_lost
    return report is None or report.sandbox_uid != writer.uid or report.released


def has_data(drive: Drive) -> bool:
    """Whether there is anything for a fork or a snapshot to copy."""
    ready = drive.status.condition("Ready")
    return drive.status.store is not None and not (ready and ready.reason == Reason.DATA_MISSING)


def is_stored(drive: Drive) -> bool:
    """Also true of a Drive whose deletion waits for its copies."""
    return drive.status.holds("Stored", generation=drive.metadata.generation)


def is_taken(snapshot: DriveSnapshot) -> bool:
    """Also true of a snapshot whose deletion waits for a fork or a restore."""
    ready = snapshot.status.condition("Ready")
    usable = ready is not None and ready.reason in (Reason.READY, Reason.DELETING)
    return usable and snapshot.status.taken_at is not None


def require_unmounted(writer: Writer | None, mounted_by: Collection[str]) -> None:
    if users := sorted({*mounted_by, *([writer.sandbox] if writer else [])}):
        raise Blocked(Reason.DELETING, f"Held while it is mounted; pause Sandbox {', '.join(users[:5])}.")


def require_restorable(wanted: Restore, snapshot: DriveSnapshot | None, writer: Writer | None) -> None:
    if snapshot is None or not is_taken(snapshot):
        message = f"DriveSnapshot {wanted.snapshot} is missing or not ready; see spec.restore."
        raise Blocked(Reason.SOURCE_NOT_FOUND, message)
    if writer is not None and writer.pod_uid is not None:
        raise Blocked(
            Reason.DRIVE_IN_USE,
            f"The restore waits for the writer to leave; run `sandgate pause {writer.sandbox}`, "
            "and resume it afterwards.",
        )


def with_usage(
    status: DriveStatus,
    pods: Mapping[str, stamps.PlacedPod],
    usage: assignment.DriveReport | None,
    contenders: Collection[str],
) -> DriveStatus:
    """`pods` have it mounted, by Sandbox. `usage` is its writer's report, and `contenders` are UIDs."""
    writer = status.writer
    # While the writer's node is silent, keep the last figure that it reported.
    silent = status.unpublished_bytes if writer and writer.pod_uid else 0
    nodes = (pod.node for pod in pods.values() if pod.node)
    changes = {
        "last_node": (writer and writer.node) or min(nodes, default=status.last_node),
        "readers": len(pods.keys() - {writer.sandbox if writer else None}),
        "waiters": sum(writer is None or uid != writer.uid for uid in contenders),
        "used_bytes": usage.used_bytes if usage and usage.used_bytes is not None else status.used_bytes,
        "unpublished_bytes": usage.unpublished_bytes if usage else silent,
    }
    return status.model_copy(update=changes)
