"""What the SDK stores: a session's options and its state. Released fields must stay readable."""

from typing import Any, Literal

from agents.sandbox.session import BaseSandboxClientOptions, SandboxSessionState
from pydantic import ConfigDict

from sandgate.integrations import _fields


class SandgateSandboxClientOptions(BaseSandboxClientOptions, _fields.SandboxFields):
    """What a session's Sandbox is made of. Variables go in the manifest's `environment`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    type: Literal["sandgate"] = "sandgate"
    workspace: str | None = None
    # At the session's end the Sandbox is paused, for `resume`, in place of being deleted.
    pause_on_exit: bool = False
    exposed_ports: tuple[int, ...] = ()


class SandgateSandboxSessionState(SandboxSessionState):
    type: Literal["sandgate"] = "sandgate"
    options: SandgateSandboxClientOptions
    # These name the present Sandbox, or the last.
    namespace: str | None = None
    sandbox: str | None = None
    sandbox_uid: str | None = None
    # The last snapshot failed, so the Sandbox has work that is nowhere else.
    unsaved: bool = False


def following(options: SandgateSandboxClientOptions, spec: dict[str, Any]) -> SandgateSandboxClientOptions:
    """With the Sandbox's present rules and sharing, so that its replacement undoes no narrowing."""
    live = {
        "mounts": spec.get("mounts"),
        "acls": None,
        "access": spec.get("access"),
        "audit": spec.get("audit"),
    }
    return options.model_copy(update=live)
