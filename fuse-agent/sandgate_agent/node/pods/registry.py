"""The pods that this node has Assignments for, and the news of them."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncGenerator, Coroutine

import msgspec

from sandgate import assignment
from sandgate_agent.node.custody import Custody
from sandgate_agent.node.host import layout, tokens
from sandgate_agent.node.host.context import Node
from sandgate_agent.node.host.store_service import Drives
from sandgate_agent.node.pods import pod_state, recovery
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.workers.worker_process import Spawner

logger = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 5
_RECHECK_SECONDS = 3


class Stale(Exception):
    """A later Assignment has arrived first."""


class Roster:
    def __init__(
        self, settings: assignment.AgentSettings, paths: layout.Layout, spawner: Spawner | None = None
    ) -> None:
        custody = Custody(paths.keeper, on_change=self._wake_followers)
        self.node = Node(
            settings, paths, Drives(paths, settings), custody, spawner or Spawner(), self._changed
        )
        self.pods: dict[str, Pod] = {}
        self._denials: dict[str, int] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._arrival = asyncio.Condition()
        self._followers: dict[asyncio.Event, set[str]] = {}

    async def take_over(self) -> None:
        """Pick up what the last agent left: its journals, and the mounts that the keeper has held."""
        node = self.node
        held = await node.custody.inherit()
        for directory in node.layout.pods.iterdir():
            try:
                self._adopt(recovery.pod(node, directory.name, held.get(directory.name)))
            except (OSError, ValueError) as error:
                logger.error(
                    "Cannot tell whose %s is (%s); it is kept, and its journals published", directory, error
                )
                self._spawn(
                    asyncio.to_thread(node.drives.recover, layout.PodLayout(directory).journals, None)
                )
        for uid in held.keys() - self.pods.keys():
            node.custody.drop(uid)

    async def leave(self) -> None:
        """Stop every worker in good order, for the next agent to go on."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*(pod.leave() for pod in self.pods.values()), return_exceptions=True)

    async def check_store(self) -> None:
        while True:
            passed = await asyncio.to_thread(self.node.drives.check)
            self._wake_followers()
            if passed:
                return
            await asyncio.sleep(_RECHECK_SECONDS)

    async def assign(self, uid: str, body: bytes) -> None:
        given = recovery.decode(body)
        if given.terms.pod_uid != uid:
            raise ValueError("the Assignment is for another pod")
        pod, claim, identity = self.pods.get(uid), given.terms.claim, None
        if claim is not None:
            identity = tokens.verify(given, jwks=(layout.KEYS / "jwks.json").read_bytes(), now=time.time())
        served = pod.given.terms.claim if pod else None
        if served is not None and (claim is None or claim.sandbox_uid != served.sandbox_uid):
            raise Stale(f"the pod is Sandbox {served.sandbox}'s, and serves no other")
        if pod is not None and given.revision <= pod.given.revision:
            raise Stale(f"revision {pod.given.revision} is here already")
        pod = pod or self._adopt(
            Pod(self.node, pod_state.Pod(given=given, store_url=self.node.drives.store_url))
        )
        pod.accept(given, identity)
        async with self._arrival:
            self._arrival.notify_all()

    async def wait_for(self, uid: str) -> Pod:
        async with self._arrival:
            await self._arrival.wait_for(lambda: uid in self.pods)
        return self.pods[uid]

    async def news(self) -> AsyncGenerator[assignment.News, None]:
        wake, told = asyncio.Event(), dict[str, assignment.Report]()
        changed = self._followers[wake] = set(self.pods)
        try:
            while True:
                wake.clear()
                now = {uid: self._report(uid) for uid in changed if uid in self.pods}
                fresh = {uid: report for uid, report in now.items() if told.get(uid) != report}
                forgotten = tuple(uid for uid in changed - now.keys() if told.pop(uid, None))
                changed.clear()
                told |= fresh
                yield assignment.News(
                    reports=tuple(fresh.values()),
                    forgotten=forgotten,
                    has_local_store=self.node.drives.has_local_store(),
                    store_url=self.node.settings.store_url,
                    store_fault=self.node.drives.fault,
                    has_keeper=self.node.custody.is_shared,
                    rescues=dict(self.node.drives.rescues),
                )
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(wake.wait(), _HEARTBEAT_SECONDS)
        finally:
            del self._followers[wake]

    def count_denials(self, sandbox_uid: str, count: int) -> None:
        """They go into the report of that Sandbox's latest pod, if it still has one here."""
        for uid, pod in reversed(self.pods.items()):
            if (claim := pod.given.terms.claim) and claim.sandbox_uid == sandbox_uid:
                self._denials[uid] = self._denials.get(uid, 0) + count
                self._changed(uid)
                return

    def _report(self, uid: str) -> assignment.Report:
        return msgspec.structs.replace(self.pods[uid].report(), denials=self._denials.get(uid, 0))

    def _adopt(self, pod: Pod) -> Pod:
        async def live() -> None:
            await pod.live()
            del self.pods[pod.uid]
            self._denials.pop(pod.uid, None)
            self._changed(pod.uid)

        self.pods[pod.uid] = pod
        self._spawn(live())
        return pod

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _wake_followers(self) -> None:
        for wake in self._followers:
            wake.set()

    def _changed(self, uid: str) -> None:
        for wake, changed in self._followers.items():
            changed.add(uid)
            wake.set()
