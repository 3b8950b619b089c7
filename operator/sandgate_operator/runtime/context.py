"""The state that a replica's handlers, reconciles and routes share."""

import asyncio
import contextlib
import time
import weakref
from collections.abc import AsyncIterator, Iterable, Iterator

from sandgate import failover, names, quantities
from sandgate.models.base import Json
from sandgate.models.drive import DriveSpec
from sandgate_operator.agents.checkpoint_jobs import CheckpointJobs
from sandgate_operator.agents.links import AgentLinks
from sandgate_operator.config.settings import Settings
from sandgate_operator.kube.api import Api
from sandgate_operator.kube.cache import Cache, Key
from sandgate_operator.kube.events import EventPoster
from sandgate_operator.kube.listing import CatchUp, InitialSync
from sandgate_operator.runtime.queues import Queues
from sandgate_operator.trust.keyring import Keyring


class Context:
    """One for each process. Almost every function above this folder takes it as its first argument."""

    def __init__(self, settings: Settings, api: Api, *, replica: str) -> None:
        self.settings = settings
        self.api = api
        # The name of this replica's pod.
        self.replica = replica
        self.cache = Cache()
        self.initial_sync = InitialSync()
        self.catch_up = CatchUp(api)
        self.queues = Queues()
        self.events = EventPoster()
        self.is_leader = False
        self.keyring = Keyring(api, settings)
        self.agents = AgentLinks(self.keyring.agent_context, store_url=settings.store.url)
        self.checkpoint_jobs = CheckpointJobs()
        # The UIDs of the idle pods that are being claimed or deleted, so that concurrent claims pick others.
        self.reserved_pods: set[str] = set()
        # Until this monotonic time no pod may run, because the chart is being uninstalled.
        self.uninstalling_until = 0.0
        self._locks: weakref.WeakValueDictionary[Key, asyncio.Lock] = weakref.WeakValueDictionary()

    @property
    def is_uninstalling(self) -> bool:
        return time.monotonic() < self.uninstalling_until

    def discover_snapshots(self, namespace: str) -> None:
        """Queue a search of the store for this namespace's snapshots that have no DriveSnapshot."""
        self.queues.snapshot_discovery.add((namespace, ""))

    @contextlib.asynccontextmanager
    async def lock_drives(self, drives: Iterable[Key]) -> AsyncIterator[None]:
        """Keep these Drives from being handed over or trashed, such as while a pod is made for them."""
        async with contextlib.AsyncExitStack() as stack:
            for key in sorted(set(drives)):
                await stack.enter_async_context(self._locks.setdefault(key, asyncio.Lock()))
            yield

    @contextlib.contextmanager
    def reserve_pod(self, pod: Json) -> Iterator[None]:
        self.reserved_pods.add(pod["metadata"]["uid"])
        try:
            yield
        finally:
            self.reserved_pods.discard(pod["metadata"]["uid"])

    def architecture_of(self, node: str | None) -> str | None:
        labels: dict[str, str] = (
            self.cache.nodes.items.get(("", node or ""), {}).get("metadata", {}).get("labels", {})
        )
        return labels.get(names.ARCHITECTURE_LABEL)

    def seconds_until_lost(self, node: str | None, drives: Iterable[DriveSpec]) -> float | None:
        """Seconds until a silent node that writes these Drives counts as lost. None if no failover is due."""
        # Without a bucket the store is on that node, so there is nowhere to fail over to.
        if node is None or not self.settings.store.url:
            return None
        failover_after = max(
            quantities.to_seconds(each.failover_after) for each in list(drives) or [DriveSpec()]
        )
        return failover.seconds_left(
            self.cache.nodes.items.get(("", node)), patience=failover_after, now=time.time()
        )
