"""Which idle pod a Sandbox gets, and which ones a pool gives up."""

import collections
import dataclasses
from collections.abc import Collection, Sequence

from sandgate.models.base import Json


@dataclasses.dataclass(frozen=True)
class Idle:
    """An unclaimed pod of a pool."""

    name: str
    node: str | None
    created: str
    ready: bool


def is_open(node: Json | None, tolerations: Sequence[Json]) -> bool:
    """Whether the scheduler would put a new pod there. A claim is such a placement."""
    if node is None or node["spec"].get("unschedulable"):
        return False
    conditions = {each["type"]: each["status"] for each in node["status"].get("conditions", ())}
    return conditions.get("Ready") == "True" and all(
        taint["effect"] == "PreferNoSchedule" or any(_tolerates(each, taint) for each in tolerations)
        for taint in node["spec"].get("taints", ())
    )


def _tolerates(toleration: Json, taint: Json) -> bool:
    return (
        toleration.get("effect") in (None, "", taint["effect"])
        and toleration.get("key") in (None, "", taint["key"])
        and (toleration.get("operator") == "Exists" or toleration.get("value", "") == taint.get("value", ""))
    )


def best_first(pods: Sequence[Idle], *, near: Collection[str]) -> list[Idle]:
    """Prefer nodes `near` the Sandbox's data, then those with the most idle pods, to keep the pool even."""
    ready = [pod for pod in pods if pod.ready]
    crowd = collections.Counter(pod.node for pod in ready)
    return sorted(ready, key=lambda pod: (pod.node not in near, -crowd[pod.node], pod.created, pod.name))


def surplus(pods: Sequence[Idle], *, wanted: int) -> list[Idle]:
    kept, removed = list(pods), []
    while len(kept) > wanted:
        crowd = collections.Counter(pod.node for pod in kept)
        removed.append(max(kept, key=lambda pod: (not pod.ready, crowd[pod.node], pod.created, pod.name)))
        kept.remove(removed[-1])
    return removed


def has_user_namespaces(node: Json) -> bool:
    """Whether one of the node's container runtimes says that it can run a pod with `hostUsers: false`."""
    handlers = node.get("status", {}).get("runtimeHandlers", ())
    return any(each.get("features", {}).get("userNamespaces") for each in handlers)
