"""The links to all agents, kept in step with the agents' pods."""

import asyncio
import random
import ssl
from collections.abc import Callable, Iterable
from typing import TypeVar

from sandgate import assignment, storage
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentLink
from sandgate_operator.kube.cache import Key

T = TypeVar("T")


class AgentLinks:
    """One AgentLink for each node, and the choice of an agent for a request to the store."""

    def __init__(self, tls: ssl.SSLContext, *, store_url: str) -> None:
        self.on_report: Callable[[assignment.Report], None] = lambda report: None
        self.on_state_change: Callable[[], None] = lambda: None
        self._store_url = store_url
        # With no bucket, this is the node whose directory is the store, once one is chosen.
        self.store_node: str | None = None
        self._tls = tls
        self._links: dict[str, tuple[AgentLink, asyncio.Task[None]]] = {}
        self._pod_nodes_by_sandbox: dict[Key, dict[str, str]] = {}

    def sync_with_pods(self, pods: Iterable[Json]) -> None:
        """Open a link to each node's newest agent pod, and close the links to any others."""
        oldest_first = sorted(pods, key=lambda pod: pod["metadata"]["creationTimestamp"])
        wanted = {
            pod["spec"]["nodeName"]: pod["status"]["podIP"]
            for pod in oldest_first
            if "podIP" in pod["status"]
        }
        for node, (link, task) in list(self._links.items()):
            if wanted.get(node) != link.address:
                task.cancel()
                del self._links[node]
                last, link.reports = link.reports, {}
                for report in last.values():
                    self._index_report(link, report)
        for node in wanted.keys() - self._links.keys():
            link = AgentLink(
                node,
                wanted[node],
                tls=self._tls,
                on_report=self._index_report,
                on_state_change=lambda: self.on_state_change(),
            )
            self._links[node] = link, asyncio.create_task(link.follow_reports())

    async def wait_for_first_attempts(self) -> None:
        await asyncio.gather(*(link.attempted.wait() for link in self.all_links()))

    def all_links(self) -> list[AgentLink]:
        return [link for link, _ in self._links.values()]

    def connected(self) -> list[AgentLink]:
        return [link for link in self.all_links() if link.connected]

    def find(self, node: str | None) -> AgentLink | None:
        """The link to this node's agent, if it is connected."""
        link, _ = self._links.get(node or "", (None, None))
        return link if link and link.connected else None

    def report(self, node: str | None, pod_uid: str) -> assignment.Report | None:
        """None if the agent does not answer, or does not know the pod."""
        link = self.find(node)
        return link.reports.get(pod_uid) if link else None

    def require(self, node: str | None) -> AgentLink:
        """As `find`, but raises Blocked if the agent is not connected."""
        link = self.find(node)
        if link is None:
            which = f"The agent on {node} does not answer" if node else "No agent answers"
            raise Blocked(Reason.AGENT_UNAVAILABLE, f"{which}; check the DaemonSet sandgate-agent.")
        return link

    @property
    def store_name(self) -> str | None:
        return self._store_url or (self.store_node and f"the directory on node {self.store_node}")

    def any_with_store(self) -> AgentLink:
        # The choice is random, so that a retry does not always meet the same failing node.
        return random.choice(self.with_store())

    def with_store(self) -> list[AgentLink]:
        """The agents that can use the store. Raises Blocked if there is none."""
        links = (self.connected() if self._store_url else []) or [self.require(self.store_node)]
        links = [link for link in links if link.news.store_url == self._store_url]
        if not links:
            raise Blocked(Reason.AGENT_UNAVAILABLE, "The agents have yet to restart with the new store.")
        usable = [link for link in links if link.news.store_fault is None]
        if not usable:
            raise Blocked(Reason.STORE_UNAVAILABLE, f"The store cannot be used: {links[0].news.store_fault}")
        return usable

    async def ask_store(self, request: storage.Request[T]) -> T:
        return await self.any_with_store().ask_store(request)

    def reports_of(self, sandbox: Key) -> list[tuple[AgentLink, assignment.Report]]:
        """The latest report on each pod of any Sandbox of this name, including its earlier pods."""
        links = {
            uid: self._links[node][0] for uid, node in self._pod_nodes_by_sandbox.get(sandbox, {}).items()
        }
        return [(link, link.reports[uid]) for uid, link in links.items() if uid in link.reports]

    def idle_reports_of(self, template: Key) -> list[tuple[AgentLink, assignment.Report]]:
        return [
            (link, report)
            for link in self.connected()
            for report in link.reports.values()
            if report.pooled and (report.namespace, report.pooled.template) == template
        ]

    def _index_report(self, link: AgentLink, report: assignment.Report) -> None:
        key = report.namespace, report.sandbox
        pods = self._pod_nodes_by_sandbox.setdefault(key, {})
        if report.sandbox and report.pod_uid in link.reports:
            pods[report.pod_uid] = link.node
        else:
            pods.pop(report.pod_uid, None)
        if not pods:
            del self._pod_nodes_by_sandbox[key]
        self.on_report(report)
