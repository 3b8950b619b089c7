"""The sandbox provider `sandgate` for Inspect, which finds it by an entry point."""

from sandgate.integrations import _extras

_extras.require("inspect_ai.util", extra="inspect")

from sandgate.integrations.inspect._config import SandgateConfig
from sandgate.integrations.inspect._environment import SandgateEnvironment

__all__ = ["SandgateConfig", "SandgateEnvironment"]
