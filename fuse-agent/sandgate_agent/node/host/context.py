"""What all pods of a node share."""

import collections
import dataclasses
from collections.abc import Callable

from sandgate import assignment
from sandgate_agent.node.host.layout import Layout
from sandgate_agent.node.host.store_service import StoreService
from sandgate_agent.node.keeper.client import KeeperClient
from sandgate_agent.node.workers.forks import ForkServer
from sandgate_agent.node.workers.spawner import Spawner


@dataclasses.dataclass(frozen=True)
class NodeContext:
    """The settings and services that the agent has one of, and hands to every pod."""

    settings: assignment.AgentSettings
    layout: Layout
    store_service: StoreService
    keeper: KeeperClient
    spawner: Spawner
    # It is started by the first pod that has `hosts`.
    proxy_forks: ForkServer
    # Called with the UID of a pod whose report may have changed.
    on_change: Callable[[str], None]
    # Since when an operator has been connected, by the monotonic clock. None while none is.
    reachable_since: Callable[[], float | None]
    # By namespace, since this agent started.
    worker_deaths: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
