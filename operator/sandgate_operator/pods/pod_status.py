"""What a pod's status and spec say about it."""

from sandgate.models.base import Json


def images(pod: Json) -> dict[str, str]:
    """The image of each container that has started, by digest."""
    statuses = pod["status"].get("containerStatuses", ())
    return {each["name"]: each["imageID"].rpartition("://")[2] for each in statuses if each.get("imageID")}


def env_names(pod: Json) -> dict[str, list[str]]:
    return {
        container["name"]: [variable["name"] for variable in container.get("env", ()) if "value" in variable]
        for container in pod["spec"]["containers"]
    }


def why_finished(pod: Json) -> str | None:
    status = pod["status"]
    disruption: Json = next(
        (each for each in status.get("conditions", ()) if each["type"] == "DisruptionTarget"), {}
    )
    detail = status.get("message") or disruption.get("message")
    if "deletionTimestamp" in pod["metadata"]:
        return f"was evicted ({detail})" if disruption else "was deleted"
    if status.get("phase") in ("Failed", "Succeeded"):
        return f"stopped ({detail or status['phase']})"
    return None


def why_not_running(pod: Json) -> str | None:
    status = pod["status"]
    for condition in status.get("conditions", ()):
        if condition["type"] == "PodScheduled" and condition["status"] != "True":
            return f"cannot be scheduled: {condition.get('message', '')}"
    if not status.get("containerStatuses"):
        return "has not started yet"
    for container in status["containerStatuses"]:
        if "running" not in container["state"]:
            state: Json = next(iter(container["state"].values()), {})
            detail = ": ".join(state[key] for key in ("reason", "message") if key in state)
            return f"has not started {container['name']}: {detail}"
    return None
