"""What the operator and an agent say to each other about a request of the file API.

The operator first asks an agent to `Reach` the Drive, and is given a ticket or told who has it. It then
passes the request on as it came, under that ticket. So no body is read before it has somewhere to go.
"""

import re

import msgspec

from sandgate.audit import DriveLog
from sandgate.permissions import Grant

# The methods of each subresource.
OPERATIONS = {
    "files": ("GET", "PUT", "DELETE"),
    "stat": ("GET",),
    "list": ("GET",),
    "mkdir": ("POST",),
    "move": ("POST",),
    "tar": ("GET", "PUT"),
    "upload": ("GET", "PUT", "DELETE"),
    "watch": ("GET",),
}
MAX_TAR_ENTRIES = 1_000_000
TICKET_SECONDS = 5
# Room for two paths of the greatest length, with every byte percent-encoded.
MAX_REQUEST_LINE = 1 << 16

_API_WRITER = "the file API on node "
_POD = re.compile(r"Sandbox .* \(pod ([0-9a-f-]+)\)")


class Basis(msgspec.Struct, frozen=True, kw_only=True):
    """A grant on a Drive, for the agent to check against the permissions that are stored with its data."""

    name: str
    uid: str
    grant: Grant
    # None for the Drive's owner and admins.
    labels: dict[str, str] | None


class Reach(msgspec.Struct, frozen=True, kw_only=True):
    """Asks an agent to open a Drive for one request."""

    namespace: str
    name: str
    uid: str
    user: str
    grant: Grant
    # What the agent checks the stored permissions against. None for the Drive's owner and admins.
    labels: dict[str, str] | None
    # False for a GET, which never takes the Drive.
    writing: bool
    quota: int | None = None
    # For a draft: the grant on its source.
    basis: Basis | None = None
    log: DriveLog | None = None


class Reached(msgspec.Struct, frozen=True, kw_only=True):
    """The answer. If both fields are None, a pod on this node is attaching or releasing the Drive: retry."""

    ticket: str | None = None
    # The writer, as the store knows it, if it is not on this node.
    holder: str | None = None


class Failure(Exception):
    """Answered as a Kubernetes Status."""

    def __init__(self, code: int, reason: str, message: str) -> None:
        super().__init__(message)
        self.code, self.reason = code, reason

    def status(self) -> dict[str, object]:
        fixed: dict[str, object] = {"kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Failure"}
        return fixed | {"code": self.code, "reason": self.reason, "message": str(self)}


def audited_as(method: str, operation: str) -> str:
    """The operation of a call's audit record."""
    if operation in ("files", "tar") or (method, operation) == ("PUT", "upload"):
        return {"GET": "read", "PUT": "write", "DELETE": "unlink"}[method]
    return {"mkdir": "mkdir", "move": "rename", "list": "list", "watch": "list"}.get(operation, "stat")


def api_writer(node: str) -> str:
    """The writer's name in `head` while that node's agent holds a Drive for the file API."""
    return _API_WRITER + node


def api_writer_node(holder: str) -> str | None:
    return holder.removeprefix(_API_WRITER) if holder.startswith(_API_WRITER) else None


# Released names of the two functions above.
visitor, visiting_node = api_writer, api_writer_node


def holding_pod(holder: str) -> str | None:
    match = _POD.fullmatch(holder)
    return match[1] if match else None
