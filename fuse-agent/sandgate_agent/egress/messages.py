"""What the agent and a proxy say to each other. A proxy ends with its agent, so none of it is a format."""

from typing import Annotated, Literal

import msgspec

from sandgate import assignment
from sandgate.egress import types
from sandgate.egress.credentials import Resolved

SETTINGS_VARIABLE = "SANDGATE_EGRESS"
MAX_REPORT_BYTES = 32 << 10

Operation = Literal["resolve", "connect", "request"]
_Short = Annotated[str, msgspec.Meta(max_length=4096)]
_Port = Annotated[int, msgspec.Meta(ge=0, le=65535)]


class Message(msgspec.Struct, frozen=True, kw_only=True, tag=True):
    pass


class Network(Message, frozen=True):
    """What all of a node's proxies know about the network outside."""

    settings: assignment.EgressSettings
    blocked: tuple[str, ...] = ()
    # The value of Proxy-Authorization, for the upstream proxy.
    proxy_login: str | None = None


class Workspace(Message, frozen=True):
    rules: types.HostRules
    credentials: Resolved = Resolved()


class Configure(Message, frozen=True):
    """A workspace that is left out is allowed nothing."""

    workspaces: dict[str, Workspace]
    # The pod's certificate authority with its key, as PEM.
    authority: bytes
    # What the pod's resolver appends to a name before it tries the name itself.
    search: tuple[str, ...] = ()
    reports_allowed: bool = True

    def __repr__(self) -> str:
        return f"Configure({self.workspaces})"


class Noted(Message, frozen=True):
    """The oldest Report with a `client_port` that had no answer yet is recorded."""


class Configured(Message, frozen=True):
    """The new rules are in force, and the connections that they do not allow are closed."""


class Event(Message, frozen=True):
    workspace: _Short
    operation: Operation
    host: _Short
    port: _Port | None = None
    # For a request. The URL has no query.
    method: _Short | None = None
    url: _Short | None = None
    address: _Short | None = None
    refusal: _Short | None = None
    layer: Literal["template", "sandbox"] | None = None
    rule: _Short | None = None
    # The Secret whose value was added.
    credential: _Short | None = None
    # It was allowed, but the host could not be reached.
    error: _Short | None = None


class Report(Message, frozen=True):
    event: Event
    count: Annotated[int, msgspec.Meta(ge=1)] = 1
    # The port of the refused socket, which is kept open until the agent has found its process.
    client_port: _Port | None = None


ToProxy = Configure | Noted
FromProxy = Configured | Report
