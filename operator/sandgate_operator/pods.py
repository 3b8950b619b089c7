"""A sandbox's pod: its manifest, and what its status means."""

import hashlib
from collections.abc import Mapping

from sandgate import assignment, names
from sandgate.models.base import Json
from sandgate.models.template import TemplateSpec, Workspace

# The user of the chart's workspace image.
_DEFAULT_USER = 1000
_SHM = "shm-"


def name_for(sandbox: str, sandbox_uid: str, number: int) -> str:
    """The same after a crash, so that a pod which was made but never recorded is found."""
    suffix = hashlib.sha256(f"{sandbox_uid}/{number}".encode()).hexdigest()[:6]
    return f"{names.POD_PREFIX}{sandbox[:50].replace('.', '-').rstrip('-')}-{suffix}"


def spec(
    template: TemplateSpec,
    *,
    default_image: str,
    environments: Mapping[str, Mapping[str, str]],
    node: str | None,
) -> Json:
    """Nothing in here grants anything: the agent serves a pod only under an Assignment."""
    containers = [
        _container(template, index, default_image, environments.get(workspace.name, {}))
        for index, workspace in enumerate(template.workspaces)
    ]
    volumes = dict.fromkeys(mount["name"] for container in containers for mount in container["volumeMounts"])
    options = template.pod.to_json()
    result = options | {
        "containers": containers,
        "volumes": [_volume(name) for name in volumes],
        "nodeSelector": options.get("nodeSelector", {}) | {names.AGENT_NODE_LABEL: "true"},
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
    }
    if node is not None:
        result["affinity"] = _pinned(options.get("affinity", {}), node)
    return result


def _volume(name: str) -> Json:
    if name.startswith(_SHM):
        # The containers of a pod would otherwise share one.
        return {"name": name, "emptyDir": {"medium": "Memory", "sizeLimit": "64Mi"}}
    return {"name": name, "csi": {"driver": names.CSI_DRIVER, "volumeAttributes": {"volume": name}}}


def manifest(sandbox: Json, name: str, pod_spec: Json) -> Json:
    meta = sandbox["metadata"]
    owner = {"apiVersion": names.API_VERSION, "kind": "Sandbox", "name": meta["name"], "uid": meta["uid"]}
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {
            "namespace": meta["namespace"],
            "name": name,
            # The Sandbox's own labels are left off: with them, a member could join any Service.
            "labels": {
                names.PART_OF_LABEL: "sandgate",
                names.COMPONENT_LABEL: "sandbox",
                names.SANDBOX_LABEL: meta["name"],
            },
            "annotations": {"kubectl.kubernetes.io/default-container": pod_spec["containers"][0]["name"]},
            "ownerReferences": [owner | {"controller": True}],
        },
        "spec": pod_spec,
    }


def _container(template: TemplateSpec, index: int, default_image: str, env: Mapping[str, str]) -> Json:
    workspace = template.workspaces[index]
    # A declared path is never `readOnly` here: with no Drive it is writable, and the worker knows which.
    mounts = [
        {"name": assignment.mount_volume(position), "mountPath": mount.mount_path}
        for position, mount in enumerate(template.volume_mounts)
        if workspace.name in template.workspaces_of(mount)
    ]
    if workspace.restriction:
        mounts.append({"name": f"{_SHM}{index}", "mountPath": "/dev/shm"})
    return {
        "name": workspace.name,
        "image": workspace.image or default_image,
        "command": [f"{names.LAUNCHER_PATH}/busybox", "sh", f"{names.LAUNCHER_PATH}/launcher.sh"],
        # Doubled, or the kubelet would expand $(NAME).
        "env": [{"name": name, "value": value.replace("$", "$$")} for name, value in env.items()],
        "ports": [port.to_json() for port in workspace.ports],
        "resources": workspace.resources.to_json() if workspace.resources else {},
        "securityContext": _security(workspace),
        "volumeMounts": [
            *mounts,
            {"name": assignment.run_volume(index), "mountPath": names.RUN_PATH},
            {"name": assignment.launcher_volume(index), "mountPath": names.LAUNCHER_PATH, "readOnly": True},
        ],
    }


def _security(workspace: Workspace) -> Json:
    user = workspace.run_as_user
    if user is None and workspace.image is None:
        user = _DEFAULT_USER
    result: Json = {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": workspace.read_only_root,
        # Root keeps what package managers need.
        "capabilities": {"drop": ["ALL"] if user else ["NET_RAW", "MKNOD"]},
    }
    if user is not None:
        result |= {"runAsUser": user, "runAsGroup": user, "runAsNonRoot": user != 0}
    return result


def _pinned(affinity: Json, node: str) -> Json:
    required = "requiredDuringSchedulingIgnoredDuringExecution"
    own = affinity.get("nodeAffinity") or {}
    terms = (own.get(required) or {}).get("nodeSelectorTerms") or [{}]
    here = {"key": "metadata.name", "operator": "In", "values": [node]}
    pinned = [term | {"matchFields": [*(term.get("matchFields") or ()), here]} for term in terms]
    return affinity | {"nodeAffinity": own | {required: {"nodeSelectorTerms": pinned}}}


def variables(pod: Json) -> dict[str, list[str]]:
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
