"""The agent's DaemonSet, from the chart's values."""

import msgspec

from sandgate import assignment, names, quantities
from sandgate.models.base import Json
from sandgate_operator import settings
from sandgate_operator.trust import keyring


def manifest(values: settings.Settings, *, operator_uid: str) -> Json:
    agent = values.agent
    selector = {"app.kubernetes.io/name": settings.NAME, names.COMPONENT_LABEL: "agent"}
    labels = selector | {names.PART_OF_LABEL: "sandgate"}
    own = assignment.AgentSettings(
        kubelet_dir=agent.kubelet_dir,
        state_dir=agent.state_dir,
        cache_limit=quantities.to_bytes(agent.cache_limit),
        journal_limit=quantities.to_bytes(agent.journal_limit),
        store_url=values.store.url,
        audit_seconds=quantities.to_seconds(values.audit.keep),
        audit_limit=quantities.to_bytes(values.audit.backlog_limit),
    )
    container = {
        "name": "agent",
        "image": values.image,
        "imagePullPolicy": values.image_pull_policy,
        "command": ["python", "-m", "sandgate_agent.node"],
        "env": [
            {"name": "SANDGATE_SETTINGS", "value": msgspec.json.encode(own).decode()},
            # Workers are started with exec, so gRPC has no need to stop its threads for a fork.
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
    pod = {
        # The agent has no rights in the cluster: all that it knows, the operator tells it.
        "automountServiceAccountToken": False,
        "serviceAccountName": settings.AGENT,
        "enableServiceLinks": False,
        # It finds each workspace's first process, and names callers in audit records.
        "hostPID": True,
        "priorityClassName": agent.priority_class_name,
        "nodeSelector": {"kubernetes.io/os": "linux", **agent.node_selector},
        "tolerations": agent.tolerations,
        "imagePullSecrets": values.image_pull_secrets,
        "containers": [container],
        "volumes": [
            {"name": "kubelet", "hostPath": {"path": agent.kubelet_dir, "type": "Directory"}},
            {"name": "state", "hostPath": {"path": agent.state_dir, "type": "DirectoryOrCreate"}},
            {"name": "cgroups", "hostPath": {"path": "/sys/fs/cgroup", "type": "Directory"}},
            {"name": "keys", "secret": {"secretName": keyring.AGENT_KEYS, "defaultMode": 0o400}},
        ],
    }
    owner = {"apiVersion": "apps/v1", "kind": "Deployment", "name": settings.OPERATOR, "uid": operator_uid}
    return {
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {
            "namespace": values.namespace,
            "name": settings.AGENT,
            "labels": labels,
            # So that uninstalling the chart removes it.
            "ownerReferences": [owner],
        },
        "spec": {
            "selector": {"matchLabels": selector},
            "template": {"metadata": {"labels": agent.pod_labels | labels}, "spec": pod},
        },
    }
