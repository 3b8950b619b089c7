"""What all pods of a node share."""

import collections
import dataclasses
from collections.abc import Callable

from sandgate import assignment
from sandgate_agent.node.custody import Custody
from sandgate_agent.node.host.layout import Layout
from sandgate_agent.node.host.store_service import Drives
from sandgate_agent.node.workers.worker_process import Spawner


@dataclasses.dataclass(frozen=True)
class Node:
    settings: assignment.AgentSettings
    layout: Layout
    drives: Drives
    custody: Custody
    spawner: Spawner
    # Called with the UID of a pod whose report may have changed.
    on_change: Callable[[str], None]
    # By namespace, since this agent started.
    worker_deaths: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
