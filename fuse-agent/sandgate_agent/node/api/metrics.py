"""The agent's Prometheus metrics. Any pod can reach the port, so they name no Drive or Sandbox."""

import asyncio
from collections.abc import Iterator

import prometheus_client
from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sandgate import names
from sandgate_agent.audit.service import AuditService
from sandgate_agent.drive.transfer import cache
from sandgate_agent.node.pods.registry import PodRegistry

_COUNT_SECONDS = 5


class MetricsServer(Collector):
    """Collects the metrics, and serves them on their own port."""

    def __init__(self, registry: PodRegistry, audit: AuditService) -> None:
        self._registry, self._audit = registry, audit
        self._requests = 0
        self._requests_by_pod: dict[str, int] = {}
        self._cache_bytes = 0

    async def run(self) -> None:
        prometheus_client.REGISTRY.register(self)
        app = web.Application()
        app.add_routes([web.get("/metrics", self._serve)])
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        try:
            await web.TCPSite(runner, port=names.AGENT_METRICS_PORT).start()
            while True:
                await asyncio.sleep(_COUNT_SECONDS)
                self._count_requests()
        finally:
            await runner.cleanup()

    def collect(self) -> Iterator[Metric]:
        node, pods = self._registry.node, self._registry.pods.values()
        volumes = [each for pod in pods if pod.worker_status for each in pod.worker_status.volumes.values()]
        journals = [each.journal_bytes for each in volumes]
        yield CounterMetricFamily(
            "sandgate_fuse_requests", "Answered by this node's workers.", self._requests
        )
        denials = CounterMetricFamily(
            "sandgate_denials", "Refused accesses and entries.", labels=["namespace"]
        )
        for namespace, count in self._audit.denials.items():
            denials.add_metric([namespace], count)
        yield denials
        deaths = CounterMetricFamily(
            "sandgate_worker_deaths", "Workers that stopped unasked.", labels=["namespace"]
        )
        for namespace, count in node.worker_deaths.items():
            deaths.add_metric([namespace], count)
        yield deaths
        for name, meaning, value in (
            ("keeper_connected", "Whether the mounts would outlive this agent.", node.keeper.keeper_has_all),
            ("node_pods", "The pods that this agent serves, idle ones included.", len(pods)),
            (
                "store_usable",
                "Whether the store has passed this agent's check.",
                node.store_service.fault is None,
            ),
            (
                "publish_lag_seconds",
                "The age of the oldest unpublished change.",
                max((each.lag_seconds for each in volumes), default=0),
            ),
            (
                "unpublished_bytes",
                "What is written and not yet in the store.",
                sum(each.unpublished_bytes for each in volumes),
            ),
            ("journal_bytes", "The size of all journals.", sum(journals)),
            ("fullest_journal_bytes", "The size of the largest journal.", max(journals, default=0)),
            ("journal_limit_bytes", "The limit on one journal.", node.settings.journal_limit),
            ("cache_bytes", "The size of the node's cache.", self._cache_bytes),
            ("cache_limit_bytes", "The limit on it.", node.settings.cache_limit),
            (
                "audit_backlog_bytes",
                "Audit records that are not yet in the store.",
                self._audit.backlog_bytes,
            ),
        ):
            yield GaugeMetricFamily(f"sandgate_{name}", meaning, value)

    async def _serve(self, _: web.Request) -> web.Response:
        self._count_requests()
        self._cache_bytes = await asyncio.to_thread(cache.disk_usage, str(self._registry.node.layout.cache))
        headers = {"Content-Type": prometheus_client.CONTENT_TYPE_LATEST}
        return web.Response(body=prometheus_client.generate_latest(), headers=headers)

    def _count_requests(self) -> None:
        """Add up the workers' counts.

        This also runs between scrapes, since a pod can come and go in that time.
        """
        for uid, pod in self._registry.pods.items():
            if status := pod.worker_status:
                self._requests += max(status.requests - self._requests_by_pod.get(uid, 0), 0)
                self._requests_by_pod[uid] = status.requests
        for uid in self._requests_by_pod.keys() - self._registry.pods.keys():
            del self._requests_by_pod[uid]
