"""What all pods of a node share."""

import dataclasses
from collections.abc import Callable

from sandgate import assignment
from sandgate_agent.node.drives import Drives
from sandgate_agent.node.layout import Layout


@dataclasses.dataclass(frozen=True)
class Node:
    settings: assignment.AgentSettings
    layout: Layout
    drives: Drives
    # Called with the UID of a pod whose report may have changed.
    on_change: Callable[[str], None]
