"""The chart's values, as the operator receives them."""

import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from pydantic import ConfigDict, Field, field_validator

from sandgate import names
from sandgate.egress import addresses
from sandgate.models.base import Json, Model

# The chart gives these names to what it installs.
NAME = "sandgate"
OPERATOR = "sandgate-operator"
AGENT = "sandgate-agent"
DATA_API = "v1alpha1.data.sandgate.dev"

HTTPS_PORT = 8443
DATA_PORT = 8444
STORE_FILES = "/etc/sandgate-store"


class ValuesSection(Model):
    """A part of the chart's values."""

    model_config = ConfigDict(strict=False)


class Ports(ValuesSection):
    admission: int = HTTPS_PORT
    data: int = DATA_PORT
    metrics: int = 8080
    # kopf serves its probes here, on loopback only.
    probe: int = 8081


class SandboxValues(ValuesSection):
    require_agent_label: bool = True
    allowed_key_prefixes: list[str] = Field(default_factory=list)
    blocked_addresses: list[str] = Field(
        default_factory=lambda: [
            *("169.254.169.254", "169.254.170.2", "169.254.170.23", "fd00:ec2::254", "fd00:ec2::23"),
            *("fd20:ce::254", "168.63.129.16", "100.100.100.200"),
        ]
    )

    @field_validator("blocked_addresses")
    @classmethod
    def _check_addresses(cls, addresses: list[str]) -> list[str]:
        return [str(ipaddress.ip_address(each)) for each in addresses]


class UpstreamProxy(ValuesSection):
    url: str = ""
    resolves: bool = False
    credentials_secret: str = ""


class EgressValues(ValuesSection):
    nameservers: list[str] = Field(default_factory=list)
    authorities: str = ""
    proxy: UpstreamProxy = UpstreamProxy()

    @field_validator("nameservers")
    @classmethod
    def _check_nameservers(cls, servers: list[str]) -> list[str]:
        for each in servers:
            addresses.endpoint(each)
        return servers

    @field_validator("authorities")
    @classmethod
    def _check_authorities(cls, text: str) -> str:
        """Only the certificates, since every workspace with `hosts` can read them."""
        found = x509.load_pem_x509_certificates(text.encode()) if text.strip() else []
        return "".join(each.public_bytes(serialization.Encoding.PEM).decode() for each in found)


class AgentValues(ValuesSection):
    kubelet_dir: str
    state_dir: str
    cache_limit: str | int
    journal_limit: str | int
    # `helm upgrade --reuse-values` supplies no value that was added later, so such a value has a default.
    resend_requests: bool = True
    priority_class_name: str
    pod_labels: dict[str, str]
    service_account_annotations: dict[str, str]
    resources: Json
    node_selector: dict[str, str]
    tolerations: list[Json]
    affinity: Json = Field(default_factory=dict)


class KeeperValues(ValuesSection):
    resources: Json = Field(default_factory=dict)


class StoreValues(ValuesSection):
    url: str
    node: str
    credentials_secret: str
    files_secret: str = ""
    env: dict[str, str]
    collect_every: str
    keep_deleted: str
    repack: bool = True


class AuditValues(ValuesSection):
    keep: str
    backlog_limit: str | int


class Settings(ValuesSection):
    """The JSON that the chart puts in the variable SANDGATE_SETTINGS."""

    namespace: str
    image: str
    image_pull_policy: str
    image_pull_secrets: list[Json]
    workspace_image: str
    max_permissions: int
    issuer: str
    token_lifetime: str
    store: StoreValues
    agent: AgentValues
    keeper: KeeperValues = KeeperValues()
    audit: AuditValues
    ports: Ports = Ports()
    sandboxes: SandboxValues = SandboxValues()
    egress: EgressValues = EgressValues()
    openshift: bool = False
    secrets_limit: str | int = "8Mi"
    watch_namespaces: list[str] = Field(default_factory=list)
    # The Secret in which cert-manager keeps our serving certificate. Empty if we issue it ourselves.
    issued_secret: str = ""

    @property
    def watched(self) -> list[str] | None:
        """The namespaces to watch, or None for all.

        Our own is always among them, because it has the agents' pods and the private secrets.
        """
        return sorted({self.namespace, *self.watch_namespaces}) if self.watch_namespaces else None

    @property
    def sandbox_nodes(self) -> dict[str, str]:
        """The labels of the nodes on which a sandbox may run."""
        if self.sandboxes.require_agent_label:
            return {names.AGENT_NODE_LABEL: "true"}
        return {"kubernetes.io/os": "linux", **self.agent.node_selector}

    def why_not_watched(self, namespace: str) -> str | None:
        """The message that refuses a request in this namespace, or None if it is watched."""
        if not self.watch_namespaces or namespace == self.namespace or namespace in self.watch_namespaces:
            return None
        return f"Sandgate does not watch the namespace {namespace}; add it to the chart's watchNamespaces"
