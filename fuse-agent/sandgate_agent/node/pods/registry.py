"""The pods that this node has Assignments for, and the stream of their reports."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Coroutine

import msgspec

from sandgate import assignment
from sandgate_agent.node.egress import network
from sandgate_agent.node.host import layout, tokens
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.host.store_service import StoreService
from sandgate_agent.node.keeper.client import KeeperClient
from sandgate_agent.node.pods import pod_state, recovery
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.workers.spawner import Spawner

logger = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 5
_RECHECK_SECONDS = 3


class StaleAssignment(Exception):
    """A later Assignment has arrived first."""


class PodRegistry:
    """Accepts Assignments, runs each pod's lifecycle, and tells the operator's replicas what changes."""

    def __init__(
        self, settings: assignment.AgentSettings, paths: layout.Layout, spawner: Spawner | None = None
    ) -> None:
        keeper = KeeperClient(paths.keeper, on_change=self._wake_subscribers)
        self.node = NodeContext(
            settings,
            paths,
            StoreService(paths, settings),
            keeper,
            spawner or Spawner(),
            network.fork_server(settings),
            on_change=self._on_pod_change,
            reachable_since=lambda: self._connected_since if self._subscribers else None,
        )
        self.pods: dict[str, Pod] = {}
        self._denials: dict[str, int] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._arrival = asyncio.Condition()
        # For each open stream of news: the event that wakes it, and the pods that have changed.
        self._subscribers: dict[asyncio.Event, set[str]] = {}
        self._connected_since = 0.0

    async def take_over(self) -> None:
        """Pick up what the last agent left: its journals, and the mounts that the keeper has held."""
        node = self.node
        held = await node.keeper.inherit()
        for directory in node.layout.pods.iterdir():
            try:
                self._add(recovery.recover_pod(node, directory.name, held.get(directory.name)))
            except (OSError, ValueError) as error:
                logger.error(
                    "Cannot tell whose %s is (%s); it is kept, and its journals published", directory, error
                )
                self._spawn(
                    asyncio.to_thread(node.store_service.recover, layout.PodLayout(directory).journals, None)
                )
        for uid in held.keys() - self.pods.keys():
            node.keeper.drop(uid)

    async def hand_over(self) -> None:
        """Stop every worker in good order, so that the next agent can go on."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(
            *(pod.lifecycle.hand_over() for pod in self.pods.values()), return_exceptions=True
        )

    async def check_store(self) -> None:
        """Check the store again and again, until it passes."""
        while True:
            passed = await asyncio.to_thread(self.node.store_service.check)
            self._wake_subscribers()
            if passed:
                return
            await asyncio.sleep(_RECHECK_SECONDS)

    async def assign(self, uid: str, body: bytes) -> None:
        assigned = recovery.decode_assignment(body)
        if assigned.terms.pod_uid != uid:
            raise ValueError("the Assignment is for another pod")
        pod, claim, identity = self.pods.get(uid), assigned.terms.claim, None
        if claim is not None:
            identity = tokens.verify(assigned, jwks=(layout.KEYS / "jwks.json").read_bytes(), now=time.time())
        served = pod.assigned.terms.claim if pod else None
        if served is not None and (claim is None or claim.sandbox_uid != served.sandbox_uid):
            raise StaleAssignment(f"the pod is Sandbox {served.sandbox}'s, and serves no other")
        if pod is not None and assigned.revision <= pod.assigned.revision:
            raise StaleAssignment(f"revision {pod.assigned.revision} is here already")
        pod = pod or self._add(
            Pod(self.node, pod_state.PodState(assigned=assigned, store_url=self.node.store_service.store_url))
        )
        pod.accept(assigned, identity)
        async with self._arrival:
            self._arrival.notify_all()

    async def wait_for(self, uid: str) -> Pod:
        async with self._arrival:
            await self._arrival.wait_for(lambda: uid in self.pods)
        return self.pods[uid]

    async def news(self) -> AsyncGenerator[assignment.News, None]:
        """Yields every pod's report, then each change, and a heartbeat when there is none."""
        wake, sent = asyncio.Event(), dict[str, assignment.Report]()
        if not self._subscribers:
            self._connected_since = time.monotonic()
        changed = self._subscribers[wake] = set(self.pods)
        try:
            while True:
                wake.clear()
                now = {uid: self._report(uid) for uid in changed if uid in self.pods}
                fresh = {uid: report for uid, report in now.items() if sent.get(uid) != report}
                forgotten = tuple(uid for uid in changed - now.keys() if sent.pop(uid, None))
                changed.clear()
                sent |= fresh
                yield assignment.News(
                    reports=tuple(fresh.values()),
                    forgotten=forgotten,
                    has_local_store=self.node.store_service.has_local_store(),
                    store_url=self.node.settings.store_url,
                    store_fault=self.node.store_service.fault,
                    has_keeper=self.node.keeper.keeper_has_all,
                    rescues=dict(self.node.store_service.rescues),
                    reads_repacked=True,
                    reads_merged_audit=True,
                )
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(wake.wait(), _HEARTBEAT_SECONDS)
        finally:
            del self._subscribers[wake]

    def count_denials(self, sandbox_uid: str, count: int) -> None:
        """Add denials to the report of that Sandbox's latest pod, if it still has one here."""
        for uid, pod in reversed(self.pods.items()):
            if (claim := pod.assigned.terms.claim) and claim.sandbox_uid == sandbox_uid:
                self._denials[uid] = self._denials.get(uid, 0) + count
                self._on_pod_change(uid)
                return

    def _report(self, uid: str) -> assignment.Report:
        return msgspec.structs.replace(self.pods[uid].report(), denials=self._denials.get(uid, 0))

    def _add(self, pod: Pod) -> Pod:
        async def run_and_forget() -> None:
            await pod.lifecycle.run()
            del self.pods[pod.uid]
            self._denials.pop(pod.uid, None)
            self._on_pod_change(pod.uid)

        self.pods[pod.uid] = pod
        self._spawn(run_and_forget())
        return pod

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _wake_subscribers(self) -> None:
        for wake in self._subscribers:
            wake.set()

    def _on_pod_change(self, uid: str) -> None:
        for wake, changed in self._subscribers.items():
            changed.add(uid)
            wake.set()
