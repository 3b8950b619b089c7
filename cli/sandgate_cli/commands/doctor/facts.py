"""Everything that `doctor` asks the cluster. It changes nothing, and judges nothing."""

import concurrent.futures
import contextlib
import dataclasses
import datetime
import email.utils
import json
import urllib.parse
import uuid

from sandgate import ApiError, ConfigError, Error, names
from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster

Fact = Json | ApiError

OPERATOR, AGENT = "sandgate-operator", "sandgate-agent"
_ADMISSION = "/apis/admissionregistration.k8s.io/v1"
_USUAL_NAMESPACE = "sandgate-system"
# Longer than the API server waits for a webhook.
_PATIENCE = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    # The API server's, since this machine's may be wrong.
    now: datetime.datetime
    namespace: str
    system: str
    version: Fact
    kinds: Fact
    deployment: Fact
    lease: Fact
    mutating: Fact
    validating: Fact
    valid_trial: Fact
    invalid_trial: Fact
    pod_policy: Fact
    pod_binding: Fact
    data_api: Fact
    csi_driver: Fact
    daemon_set: Fact
    agent_pods: Fact
    nodes: Fact
    csi_nodes: Fact
    agents: Fact
    cilium: Fact


class _Asker:
    def __init__(self, cluster: Cluster) -> None:
        self.namespace = cluster.namespace
        self.now = datetime.datetime.now(datetime.UTC)
        self._cluster = cluster

    def ask(self, path: str, body: Json | None = None) -> Fact:
        try:
            return dict(json.loads(self._cluster.call(self._fetch(path, body))))
        except ApiError as error:
            if error.code == 401:
                raise
            return error
        except (TypeError, ValueError) as error:
            raise ConfigError(
                "that server is no Kubernetes cluster; check --kubeconfig and --context"
            ) from error

    async def _fetch(self, path: str, body: Json | None) -> bytes:
        """One attempt, since a failure is a finding."""
        method, data = ("GET", b"") if body is None else ("POST", json.dumps(body).encode())
        headers = {"Accept": "application/json", "Content-Type": "application/json"}
        connection, silence = self._cluster.objects.connection, self._cluster.options.timeout or _PATIENCE
        with await connection.open(method, path, headers=headers, body=data, silence=silence) as response:
            with contextlib.suppress(ValueError):
                self.now = email.utils.parsedate_to_datetime(response.header("Date") or "")
            return await response.whole()

    def ask_further(self, path: str, body: Json | None = None) -> Fact:
        """The cluster has answered before, so silence is a finding about one of its parts."""
        try:
            return self.ask(path, body)
        except Error as error:
            return ApiError(f"no answer to {path}: {str(error).partition('; ')[0]}", code=504)

    def trial(self, spec: Json) -> Fact:
        meta = {"name": f"sandgate-doctor-{uuid.uuid4().hex[:8]}"}
        drive = {"apiVersion": names.API_VERSION, "kind": "Drive", "metadata": meta, "spec": spec}
        namespace = urllib.parse.quote(self.namespace, "", errors="surrogateescape")
        return self.ask_further(f"/apis/{names.API_VERSION}/namespaces/{namespace}/drives?dryRun=All", drive)


def gather(cluster: Cluster) -> Facts:
    asker = _Asker(cluster)
    version = asker.ask("/version")
    validating = asker.ask_further(f"{_ADMISSION}/validatingwebhookconfigurations/sandgate")
    mutating = asker.ask_further(f"{_ADMISSION}/mutatingwebhookconfigurations/sandgate")
    system = _home(mutating) or _release_namespace(validating) or _USUAL_NAMESPACE
    lease = asker.ask_further(f"/apis/coordination.k8s.io/v1/namespaces/{system}/leases/{OPERATOR}")
    now = asker.now
    paths = {
        "kinds": f"/apis/{names.API_VERSION}",
        "deployment": f"/apis/apps/v1/namespaces/{system}/deployments/{OPERATOR}",
        "pod_policy": f"{_ADMISSION}/validatingadmissionpolicies/sandgate-pods",
        "pod_binding": f"{_ADMISSION}/validatingadmissionpolicybindings/sandgate-pods",
        "data_api": f"/apis/{names.DATA_API_VERSION}",
        "csi_driver": f"/apis/storage.k8s.io/v1/csidrivers/{names.CSI_DRIVER}",
        "daemon_set": f"/apis/apps/v1/namespaces/{system}/daemonsets/{AGENT}",
        "agent_pods": f"/api/v1/namespaces/{system}/pods?labelSelector={names.COMPONENT_LABEL}%3Dagent",
        "nodes": "/api/v1/nodes",
        "csi_nodes": "/apis/storage.k8s.io/v1/csinodes",
        "agents": f"/apis/{names.DATA_API_VERSION}/agents",
        "cilium": "/api/v1/namespaces/kube-system/configmaps/cilium-config",
    }
    # Together, since in a broken installation several of them wait for a timeout.
    with concurrent.futures.ThreadPoolExecutor(len(paths) + 2) as pool:
        asked = {name: pool.submit(asker.ask_further, path) for name, path in paths.items()}
        asked["valid_trial"] = pool.submit(asker.trial, {})
        # It fits the schema and the mutating webhook, so only the validating one can refuse it.
        asked["invalid_trial"] = pool.submit(asker.trial, {"source": {}})
    return Facts(
        now=now,
        namespace=asker.namespace,
        system=system,
        version=version,
        validating=validating,
        mutating=mutating,
        lease=lease,
        **{name: each.result() for name, each in asked.items()},
    )


def _release_namespace(fact: Fact) -> str | None:
    annotations = {} if isinstance(fact, ApiError) else fact.get("metadata", {}).get("annotations", {})
    found: str | None = annotations.get("meta.helm.sh/release-namespace")
    return found


def _home(configuration: Fact) -> str | None:
    hooks = () if isinstance(configuration, ApiError) else configuration.get("webhooks", ())
    return next((each["clientConfig"].get("service", {}).get("namespace") for each in hooks), None)
