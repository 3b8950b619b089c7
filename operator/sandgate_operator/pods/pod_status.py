"""What a pod's status and spec say about it."""

from collections.abc import Mapping

from sandgate import assignment, names, pools
from sandgate.images import is_same
from sandgate.models.base import Json

# After this many restarts in a row that did not get as far as the launcher, the kubelet's are of no use.
_FAILED_RESTARTS = 2
# Only a long variable can keep a container from starting. Other webhooks add short ones.
_LONG_VALUE = 1024
_MESH_PROXIES = "istio-proxy", "linkerd-proxy", "kuma-sidecar", "consul-dataplane"


def images(pod: Json) -> dict[str, str]:
    """The image of each container that has started, by digest."""
    statuses = pod["status"].get("containerStatuses", ())
    return {each["name"]: each["imageID"].rpartition("://")[2] for each in statuses if each.get("imageID")}


def runs_images(pod: Json, wanted: Mapping[str, str]) -> bool:
    found = images(pod)
    return all(name in found and is_same(found[name], each) for name, each in wanted.items())


def mesh_proxy(pod: Json) -> str | None:
    """The name of a service mesh's container, if one has been injected."""
    added = (
        each["name"]
        for each in (*pod["spec"]["containers"], *pod["spec"].get("initContainers", ()))
        if not any(mount["mountPath"] == names.LAUNCHER_PATH for mount in each.get("volumeMounts", ()))
    )
    return next((name for name in added if name in _MESH_PROXIES), None)


def lacks_user_namespaces(pod: Json, node: Json) -> bool:
    """Whether the pod waits for a user namespace, which no runtime of its node says that it can give."""
    return pod["spec"].get("hostUsers") is False and not images(pod) and not pools.has_user_namespaces(node)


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


def restarts(pod: Json, container: str) -> int:
    return int(_status_of(pod, container).get("restartCount", 0))


def last_stop(pod: Json, container: str) -> str:
    """What the kubelet says of it, in brackets, if anything."""
    status = _status_of(pod, container)
    ended = status.get("state", {}).get("terminated") or status.get("lastState", {}).get("terminated")
    return f" ({ended.get('reason', 'Error')}, status {ended['exitCode']})" if ended else ""


def why_stuck(
    pod: Json, report: assignment.Report, wanted_env: Mapping[str, Mapping[str, str]]
) -> str | None:
    """Why a container that cannot start here might in a new pod."""
    for container in pod["spec"]["containers"]:
        name, status = container["name"], _status_of(pod, container["name"])
        progress, waiting = report.workspaces.get(name), status.get("state", {}).get("waiting", {})
        if progress is None:
            continue
        failed = restarts(pod, name) + 1 - progress.starts - ("running" in status.get("state", {}))
        # What it left in /dev/shm outlasts it, and can use up its memory.
        if progress.stopped and (
            failed >= _FAILED_RESTARTS or waiting.get("reason") == "CreateContainerError"
        ):
            return f"could not start the container of workspace {name} again{last_stop(pod, name)}"
        env = {each["name"]: each.get("value", "").replace("$$", "$") for each in container.get("env", ())}
        outdated = any(wanted_env[name].get(key) != env[key] for key in env if len(env[key]) > _LONG_VALUE)
        if not report.has_run and last_stop(pod, name) and outdated:
            return f"could not start workspace {name}, whose `env` has changed since"
    return None


def _status_of(pod: Json, container: str) -> Json:
    statuses: list[Json] = pod["status"].get("containerStatuses", [])
    return next((each for each in statuses if each["name"] == container), {})
