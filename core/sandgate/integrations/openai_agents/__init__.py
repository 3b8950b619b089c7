"""A sandbox client for the OpenAI Agents SDK."""

from sandgate.integrations import _extras

_extras.require("agents.sandbox.session.bounded_read", extra="openai-agents")

from sandgate.integrations.openai_agents._client import SandgateSandboxClient
from sandgate.integrations.openai_agents._state import (
    SandgateSandboxClientOptions,
    SandgateSandboxSessionState,
)

__all__ = ["SandgateSandboxClient", "SandgateSandboxClientOptions", "SandgateSandboxSessionState"]
