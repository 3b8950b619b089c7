"""The chart's values, as the operator receives them."""

from pydantic import ConfigDict, Field

from sandgate.models.base import Json, Model

# The chart gives these names to what it installs.
NAME = "sandgate"
OPERATOR = "sandgate-operator"
AGENT = "sandgate-agent"
DATA_API = "v1alpha1.data.sandgate.dev"

HTTPS_PORT = 8443
DATA_PORT = 8444
HEALTH_PORT = 8080
# kopf serves its probes here, on loopback only. The chart does not know this port.
KOPF_PROBE_PORT = 8081


class Section(Model):
    model_config = ConfigDict(strict=False)


class AgentValues(Section):
    kubelet_dir: str
    state_dir: str
    cache_limit: str | int
    journal_limit: str | int
    # `helm upgrade --reuse-values` brings no new values, so those have defaults.
    resend_requests: bool = True
    priority_class_name: str
    pod_labels: dict[str, str]
    service_account_annotations: dict[str, str]
    resources: Json
    node_selector: dict[str, str]
    tolerations: list[Json]


class KeeperValues(Section):
    resources: Json = Field(default_factory=dict)


class StoreValues(Section):
    url: str
    node: str
    credentials_secret: str
    env: dict[str, str]
    collect_every: str
    keep_deleted: str


class AuditValues(Section):
    keep: str
    backlog_limit: str | int


class Settings(Section):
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
    watch_namespaces: list[str] = Field(default_factory=list)
    # The Secret in which cert-manager keeps the certificate that the API server is shown.
    issued_secret: str = ""

    @property
    def watched(self) -> list[str] | None:
        """None for all. The agents' pods and private secrets are in our own, so it is always among them."""
        return sorted({self.namespace, *self.watch_namespaces}) if self.watch_namespaces else None

    def refusal_of(self, namespace: str) -> str | None:
        if not self.watch_namespaces or namespace == self.namespace or namespace in self.watch_namespaces:
            return None
        return f"Sandgate does not watch the namespace {namespace}; add it to the chart's watchNamespaces"
