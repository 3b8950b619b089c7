"""The pods that have a Drive mounted, and publishing what they have written."""

from sandgate import claims, drafts, stamps
from sandgate.models.base import Json
from sandgate.reasons import Blocked
from sandgate_operator.kube.cache import Cache, Key
from sandgate_operator.runtime.context import Context


async def flush(context: Context, key: Key) -> None:
    """Have the writer publish all that it has acknowledged, so that a copy made next includes it."""
    for pod in filter(None, (*pods_with(context.cache, key).values(), pod_of_draft(context.cache, key))):
        if pod.node and any(each.written == key[1] for each in pod.drives.values()):
            await context.agents.require(pod.node).flush(pod.uid, key[1])


def pod_of_draft(cache: Cache, key: Key) -> stamps.PlacedPod | None:
    stamp = drafts.stamp_of(cache.drives.items.get(key, {}).get("metadata", {}).get("annotations", {}))
    sandbox = cache.sandboxes.items.get((key[0], stamp.sandbox)) if stamp else None
    pod = pod_of(sandbox) if sandbox else None
    return pod if pod and any(each.draft == key[1] for each in pod.drives.values()) else None


def pod_of(sandbox: Json) -> stamps.PlacedPod | None:
    try:
        return claims.placement_of(sandbox["metadata"].get("annotations", {})).pod
    except Blocked:
        return None


def pods_with(cache: Cache, key: Key) -> dict[str, stamps.PlacedPod]:
    """The pods that have the Drive mounted, by the name of their Sandbox."""
    pods = {each[1]: pod_of(cache.sandboxes.items[each]) for each in cache.sandboxes_of_drive(key)}
    uid = cache.drives.items.get(key, {}).get("metadata", {}).get("uid")
    return {
        name: pod
        for name, pod in pods.items()
        if pod and any(each.uid == uid for each in pod.drives.values())
    }
