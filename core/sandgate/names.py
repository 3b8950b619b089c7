"""Names that more than one part of Sandgate must agree on."""

GROUP = "sandgate.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"
DATA_API_VERSION = f"data.{API_VERSION}"
PREFIX = f"{GROUP}/"

FINALIZER = f"{PREFIX}cleanup"
# Giving it a new value has the Drive's data checked.
VERIFY_ANNOTATION = f"{PREFIX}verify"
# On a DriveSnapshot that the operator made for what it found in the store.
FOUND_LABEL = f"{PREFIX}found"
# On a Drive that is a draft: the name of its Sandbox.
DRAFT_LABEL = f"{PREFIX}draft"
# A merge gives it a new value on its draft, which may then have nothing left.
MERGED_ANNOTATION = f"{PREFIX}merged"
# The owner gives it a new value to have withheld private secrets back.
CONFIRMED_ANNOTATION = f"{PREFIX}confirmed"
# Why private secrets are withheld until the owner confirms.
WITHHELD_ANNOTATION = f"{PREFIX}withheld"
# The workspaces that have left Restriction Mode, with commas between. It only grows.
UNRESTRICTED_ANNOTATION = f"{PREFIX}unrestricted"
# On a paused Sandbox: it was idle, and its next use wakes it.
IDLE_ANNOTATION = f"{PREFIX}idle"
# Who audit records name for what `expiry` does. Kubernetes keeps the prefix from people.
EXPIRY_USER = "system:sandgate:expiry"
SECRET_LABEL = f"{PREFIX}secret"
DEFAULT_TEMPLATE = "default"
POLICY_NAME = "default"

CSI_DRIVER = GROUP
# The kubelet puts this label on a node when the agent registers there.
AGENT_NODE_LABEL = f"{PREFIX}agent"
ARCHITECTURE_LABEL = "kubernetes.io/arch"
AGENT_PORT = 7443
AGENT_METRICS_PORT = 8080
AGENT_TLS_NAME = "agent.sandgate"
# Where an agent finds each key of the upstream proxy's Secret.
PROXY_LOGIN_VARIABLES = {"username": "SANDGATE_PROXY_USERNAME", "password": "SANDGATE_PROXY_PASSWORD"}
# The keeper's socket, within a node's state directory.
KEEPER_DIRECTORY, KEEPER_SOCKET = "keeper", "socket"

# The entry webhook matches on this, so that its outage blocks no other pod.
POD_PREFIX = "sgs-"
PART_OF_LABEL = "app.kubernetes.io/part-of"
COMPONENT_LABEL = "app.kubernetes.io/component"
SANDBOX_LABEL = f"{PREFIX}sandbox"
# On an idle pod: the name of its template.
POOL_LABEL = f"{PREFIX}pool"
# The component of the pod that stops every Sandbox before Helm removes the agents.
UNINSTALL_COMPONENT = "uninstall"

RUN_PATH = "/run/sandbox"
LAUNCHER_PATH = "/var/lib/sandgate"
# What SSH and forwards run in a workspace.
SESSION_PROGRAM = f"{LAUNCHER_PATH}/session"
RESERVED_PATHS = (RUN_PATH, "/var/run/sandbox", LAUNCHER_PATH, "/proc", "/sys", "/dev")
