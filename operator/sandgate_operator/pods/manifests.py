"""The manifest of a sandbox's pod."""

import hashlib
from collections.abc import Mapping, Sequence

from sandgate import assignment, names
from sandgate.models.base import Json
from sandgate.models.template import PodOptions, TemplateSpec, Workspace

# The user of the chart's workspace image.
_DEFAULT_USER = 1000
_SHM = "shm-"
# A mesh's proxy cannot work under the pod's firewall.
_NO_MESH_LABELS = {
    "sidecar.istio.io/inject": "false",
    "istio.io/dataplane-mode": "none",
    "kuma.io/sidecar-injection": "disabled",
}
_NO_MESH_ANNOTATIONS = {"linkerd.io/inject": "disabled", "consul.hashicorp.com/connect-inject": "false"}
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


def name_for(sandbox: str, sandbox_uid: str, number: int) -> str:
    """The name is deterministic, so that a pod that was created just before a crash is found again."""
    suffix = hashlib.sha256(f"{sandbox_uid}/{number}".encode()).hexdigest()[:6]
    return f"{names.POD_PREFIX}{sandbox[:50].replace('.', '-').rstrip('-')}-{suffix}"


def spec(
    template: TemplateSpec,
    *,
    default_image: str,
    nodes: Mapping[str, str],
    environments: Mapping[str, Mapping[str, str]] | None = None,
    images: Mapping[str, str] | None = None,
) -> Json:
    """Nothing in the spec grants any access, because the agent serves a pod only under an Assignment."""
    containers = [
        _container(
            template,
            index,
            (images or {}).get(workspace.name) or workspace.image or default_image,
            (environments or {}).get(workspace.name, workspace.variables),
        )
        for index, workspace in enumerate(template.workspaces)
    ]
    volumes = dict.fromkeys(mount["name"] for container in containers for mount in container["volumeMounts"])
    options = {
        key: value for key, value in template.pod.to_json().items() if key not in ("labels", "annotations")
    }
    return options | {
        "containers": containers,
        "volumes": [_volume(name) for name in volumes],
        "nodeSelector": options.get("nodeSelector", {}) | dict(nodes),
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
    }


def with_node_affinity(
    pod_spec: Json, *, node: str | None, near: Sequence[str] = (), architecture: str | None = None
) -> Json:
    """Require `node` if it is given, and otherwise prefer the nodes in `near`."""
    affinity = pod_spec.get("affinity", {})
    own = dict(affinity.get("nodeAffinity") or {})
    if node is not None:
        selector_terms = (own.get(_REQUIRED) or {}).get("nodeSelectorTerms") or [{}]
        pinned = [
            term | {"matchFields": [*(term.get("matchFields") or ()), _node_name_match(node)]}
            for term in selector_terms
        ]
        own[_REQUIRED] = {"nodeSelectorTerms": pinned}
    elif near:
        preferences = (
            {"weight": 50, "preference": {"matchFields": [_node_name_match(each)]}} for each in near
        )
        own[_PREFERRED] = [*(own.get(_PREFERRED) or ()), *preferences]
    selector = pod_spec["nodeSelector"] | ({names.ARCHITECTURE_LABEL: architecture} if architecture else {})
    return (
        pod_spec
        | {"nodeSelector": selector}
        | ({"affinity": affinity | {"nodeAffinity": own}} if own else {})
    )


def _node_name_match(node: str) -> Json:
    return {"key": "metadata.name", "operator": "In", "values": [node]}


def with_pool_spread(pod_spec: Json, *, pool: str) -> Json:
    own, how = (
        pod_spec.get("topologySpreadConstraints", []),
        {"topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway"},
    )
    # Kubernetes refuses two constraints with the same topologyKey and whenUnsatisfiable.
    if any(how.items() <= each.items() for each in own):
        return pod_spec
    ours = how | {"maxSkew": 1, "labelSelector": {"matchLabels": {names.POOL_LABEL: pool}}}
    return pod_spec | {"topologySpreadConstraints": [*own, ours]}


def _volume(name: str) -> Json:
    if name.startswith(_SHM):
        # The containers of a pod would otherwise share one /dev/shm.
        return {"name": name, "emptyDir": {"medium": "Memory", "sizeLimit": "64Mi"}}
    return {"name": name, "csi": {"driver": names.CSI_DRIVER, "volumeAttributes": {"volume": name}}}


def owner_reference(item: Json) -> Json:
    named = {field: item["metadata"][field] for field in ("name", "uid")}
    return named | {"apiVersion": names.API_VERSION, "kind": item["kind"], "controller": True}


def eviction_hints(options: PodOptions, *, idle: bool) -> dict[str, str]:
    """Annotations for autoscalers: an idle pod must not keep its node, and a claimed one should."""
    hints = {
        "cluster-autoscaler.kubernetes.io/safe-to-evict": str(idle).lower(),
        "karpenter.sh/do-not-disrupt": str(not idle).lower(),
    }
    return hints if idle else {key: (options.annotations or {}).get(key, hints[key]) for key in hints}


def manifest(owner: Json, name: str, pod_spec: Json, options: PodOptions, *, label: str) -> Json:
    """`owner` is a Sandbox, or a template for an idle pod. The pod's `label` gets the owner's name."""
    meta = owner["metadata"]
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {
            "namespace": meta["namespace"],
            "name": name,
            # The Sandbox's own labels are left off: with them, a member could join any Service.
            "labels": {
                **_NO_MESH_LABELS,
                **(options.labels or {}),
                names.PART_OF_LABEL: "sandgate",
                names.COMPONENT_LABEL: "sandbox",
                label: meta["name"],
            },
            "annotations": {
                **_NO_MESH_ANNOTATIONS,
                **(options.annotations or {}),
                **eviction_hints(options, idle=label == names.POOL_LABEL),
                "kubectl.kubernetes.io/default-container": pod_spec["containers"][0]["name"],
            },
            "ownerReferences": [owner_reference(owner)],
        },
        "spec": pod_spec,
    }


def _container(template: TemplateSpec, index: int, image: str, env: Mapping[str, str]) -> Json:
    workspace = template.workspaces[index]
    # A declared path is never `readOnly` here. It is writable when it has no Drive, and the worker decides.
    mounts = [
        {"name": assignment.mount_volume(position), "mountPath": mount.mount_path}
        for position, mount in enumerate(template.volume_mounts)
        if workspace.name in template.workspaces_of(mount)
    ]
    if workspace.restriction:
        mounts.append({"name": f"{_SHM}{index}", "mountPath": "/dev/shm"})
    return {
        "name": workspace.name,
        "image": image,
        "command": [f"{names.LAUNCHER_PATH}/busybox", "sh", f"{names.LAUNCHER_PATH}/launcher.sh"],
        # Each $ is doubled, or the kubelet would expand $(NAME).
        "env": [{"name": name, "value": value.replace("$", "$$")} for name, value in env.items()],
        "ports": [port.to_json() for port in workspace.ports],
        "resources": workspace.resources.to_json() if workspace.resources else {},
        "securityContext": _security_context(workspace),
        "volumeMounts": [
            *mounts,
            {"name": assignment.run_volume(index), "mountPath": names.RUN_PATH},
            {"name": assignment.launcher_volume(index), "mountPath": names.LAUNCHER_PATH, "readOnly": True},
        ],
    }


def _security_context(workspace: Workspace) -> Json:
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
