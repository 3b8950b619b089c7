"""The agent's and the keeper's DaemonSets, from the chart's values."""

import datetime
import hashlib
from collections.abc import Collection, Iterable, Mapping

import msgspec

from sandgate import assignment, names, quantities
from sandgate.models.base import Json
from sandgate_operator.config import settings
from sandgate_operator.trust import keyring

_REVISION = f"{names.PREFIX}revision"
# An agent that has not been ready for this long is not just restarting.
_DOWN_SECONDS = 120


def agents(values: settings.Settings, *, operator_uid: str) -> Json:
    agent = values.agent
    own = assignment.AgentSettings(
        kubelet_dir=agent.kubelet_dir,
        state_dir=agent.state_dir,
        cache_limit=quantities.to_bytes(agent.cache_limit),
        journal_limit=quantities.to_bytes(agent.journal_limit),
        store_url=values.store.url,
        audit_seconds=quantities.to_seconds(values.audit.keep),
        audit_limit=quantities.to_bytes(values.audit.backlog_limit),
        resend_requests=agent.resend_requests,
        blocked_addresses=tuple(values.sandboxes.blocked_addresses),
        egress=assignment.EgressSettings(
            nameservers=tuple(values.egress.nameservers),
            authorities=values.egress.authorities,
            proxy=values.egress.proxy.url,
            proxy_resolves=values.egress.proxy.resolves,
        ),
    )
    container: Json = {
        "name": "agent",
        "image": values.image,
        "imagePullPolicy": values.image_pull_policy,
        "command": ["python", "-m", "sandgate_agent.node"],
        "env": [
            {"name": "SANDGATE_SETTINGS", "value": msgspec.json.encode(own).decode()},
            # The agent forks only to exec, so gRPC has no need to stop its threads for a fork.
            {"name": "GRPC_ENABLE_FORK_SUPPORT", "value": "0"},
            {"name": "NODE_NAME", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}},
            *({"name": name, "value": value} for name, value in values.store.env.items()),
        ],
        "envFrom": [{"secretRef": {"name": secret}}] if (secret := values.store.credentials_secret) else [],
        "ports": [
            {"name": "operator", "containerPort": names.AGENT_PORT},
            {"name": "metrics", "containerPort": names.AGENT_METRICS_PORT},
        ],
        "readinessProbe": {"tcpSocket": {"port": "operator"}, "periodSeconds": 3},
        "resources": agent.resources,
        "securityContext": {"privileged": True, "runAsUser": 0, "readOnlyRootFilesystem": True},
        "volumeMounts": [
            {"name": "kubelet", "mountPath": agent.kubelet_dir, "mountPropagation": "Bidirectional"},
            {"name": "state", "mountPath": agent.state_dir, "mountPropagation": "Bidirectional"},
            {"name": "cgroups", "mountPath": "/host/cgroup"},
            {"name": "keys", "mountPath": "/etc/sandgate", "readOnly": True},
        ],
    }
    pod: Json = {
        # The agent needs this to find each workspace's first process, and to name callers in audit records.
        "hostPID": True,
        "serviceAccountName": settings.AGENT,
        "containers": [container],
        "volumes": [
            {"name": "kubelet", "hostPath": {"path": agent.kubelet_dir, "type": "Directory"}},
            {"name": "state", "hostPath": {"path": agent.state_dir, "type": "DirectoryOrCreate"}},
            {"name": "cgroups", "hostPath": {"path": "/sys/fs/cgroup", "type": "Directory"}},
            {"name": "keys", "secret": {"secretName": keyring.AGENT_KEYS, "defaultMode": 0o400}},
        ],
    }
    if login := values.egress.proxy.credentials_secret:
        container["env"] += [
            {"name": name, "valueFrom": {"secretKeyRef": {"name": login, "key": key}}}
            for key, name in names.PROXY_LOGIN_VARIABLES.items()
        ]
    if files := values.store.files_secret:
        container["volumeMounts"].append(
            {"name": "store", "mountPath": settings.STORE_FILES, "readOnly": True}
        )
        pod["volumes"].append({"name": "store", "secret": {"secretName": files, "defaultMode": 0o400}})
    return _manifest(values, "agent", pod, labels=agent.pod_labels, operator_uid=operator_uid)


def keepers(values: settings.Settings, *, operator_uid: str) -> Json:
    container = {
        "name": "keeper",
        "image": values.image,
        "imagePullPolicy": values.image_pull_policy,
        "command": ["python", "-m", "sandgate_agent.node.keeper", f"/run/keeper/{names.KEEPER_SOCKET}"],
        "resources": values.keeper.resources,
        "securityContext": {
            "runAsUser": 0,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
            "readOnlyRootFilesystem": True,
            "seccompProfile": {"type": "RuntimeDefault"},
            # SELinux would not let a confined container take a privileged one's descriptors.
            "seLinuxOptions": {"type": "spc_t"},
        },
        "volumeMounts": [{"name": "socket", "mountPath": "/run/keeper"}],
    }
    # With the whole state directory, the keeper would get copies of the mounts in it and keep them alive.
    folder = {"path": f"{values.agent.state_dir}/{names.KEEPER_DIRECTORY}", "type": "DirectoryOrCreate"}
    pod = {"containers": [container], "volumes": [{"name": "socket", "hostPath": folder}]}
    # OpenShift allows a host's directory only to an account that has been given that right.
    account = {"serviceAccountName": settings.AGENT} if values.openshift else {}
    made = _manifest(values, "keeper", pod | account, labels={}, operator_uid=operator_uid)
    made["spec"]["updateStrategy"] = {"type": "OnDelete"}
    return made


def passing_over_broken(wanted: Json, found: Json | None, agent_pods: Iterable[Json], *, now: float) -> Json:
    """The agents' DaemonSet, with room in its rollout for the agents that were down before that began.

    Kubernetes would count them as the one that may be down, and stop. An agent that goes down during the
    rollout still stops it, since the new release may be the cause.
    """
    if found is not None and _revision(found["spec"]["template"]) == _revision(wanted["spec"]["template"]):
        most = found["spec"]["updateStrategy"]["rollingUpdate"]["maxUnavailable"]
    else:
        most = 1 + sum(now - _down_since(pod, now) > _DOWN_SECONDS for pod in agent_pods)
    strategy = {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": most}}
    return wanted | {"spec": wanted["spec"] | {"updateStrategy": strategy}}


def _down_since(pod: Json, now: float) -> float:
    ready: Json = next((each for each in pod["status"].get("conditions", ()) if each["type"] == "Ready"), {})
    since = ready.get("lastTransitionTime") or pod["metadata"]["creationTimestamp"]
    return now if ready.get("status") == "True" else datetime.datetime.fromisoformat(since).timestamp()


def keepers_to_replace(
    keeper_pods: Iterable[Json],
    agent_pods: Iterable[Json],
    *,
    keepers: Json,
    agents: Json,
    answering: Collection[str],
) -> list[Json]:
    """The outdated keepers whose node has an agent that answers and is not about to be replaced.

    A node then never loses its agent and its keeper at the same time.
    """
    up_to_date = {
        pod["spec"].get("nodeName")
        for pod in agent_pods
        if _is_staying(pod) and _revision(pod) == _revision(agents["spec"]["template"])
    }
    return [
        pod
        for pod in keeper_pods
        if _is_staying(pod)
        and _revision(pod) != _revision(keepers["spec"]["template"])
        and pod["spec"].get("nodeName") in up_to_date.intersection(answering)
    ]


def _is_staying(pod: Json) -> bool:
    return "deletionTimestamp" not in pod["metadata"]


def _revision(pod: Json) -> object:
    return pod["metadata"].get("annotations", {}).get(_REVISION)


def _manifest(
    values: settings.Settings, component: str, own: Json, *, labels: Mapping[str, str], operator_uid: str
) -> Json:
    selector = {"app.kubernetes.io/name": settings.NAME, names.COMPONENT_LABEL: component}
    ours = selector | {names.PART_OF_LABEL: "sandgate"}
    pod = own | {
        # Neither has rights in the cluster. The operator tells an agent all that it needs.
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        # Every sandbox on the node depends on them, so they must be the last to be evicted.
        "priorityClassName": values.agent.priority_class_name or "system-node-critical",
        "affinity": values.agent.affinity,
        "nodeSelector": {"kubernetes.io/os": "linux", **values.agent.node_selector},
        "tolerations": values.agent.tolerations,
        "imagePullSecrets": values.image_pull_secrets,
    }
    revision = hashlib.sha256(msgspec.json.encode([pod, labels], order="deterministic")).hexdigest()[:16]
    meta = {"labels": {**labels, **ours}, "annotations": {_REVISION: revision}}
    owner = {"apiVersion": "apps/v1", "kind": "Deployment", "name": settings.OPERATOR, "uid": operator_uid}
    return {
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {
            "namespace": values.namespace,
            "name": f"{settings.NAME}-{component}",
            "labels": ours,
            # Uninstalling the chart then removes the DaemonSet too.
            "ownerReferences": [owner],
        },
        "spec": {"selector": {"matchLabels": selector}, "template": {"metadata": meta, "spec": pod}},
    }
