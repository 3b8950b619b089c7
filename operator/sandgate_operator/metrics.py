"""What the operator tells Prometheus. Only the leader counts objects, so that sums are right."""

import collections
from collections.abc import Iterator

import prometheus_client
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sandgate_operator.context import Context

CLAIMS = prometheus_client.Histogram(
    "sandgate_claim_seconds",
    "From a Sandbox's creation until it is first Ready.",
    ["start"],
    buckets=(0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300),
)
FAILURES = prometheus_client.Counter(
    "sandgate_reconcile_failures", "Reconciles that failed, other than by losing a race.", ["kind"]
)
BACKLOG = prometheus_client.Gauge(
    "sandgate_reconcile_backlog", "Objects that wait for a reconcile, or are in one.", ["kind"]
)
REQUESTS = prometheus_client.Counter(
    "sandgate_data_requests", "Requests to the data API.", ["method", "code"]
)


class State(Collector):
    def __init__(self, context: Context) -> None:
        self._context = context

    def collect(self) -> Iterator[GaugeMetricFamily]:
        context = self._context
        yield GaugeMetricFamily("sandgate_leader", "Whether this replica reconciles.", int(context.leading))
        if not context.leading:
            return
        yield GaugeMetricFamily("sandgate_agents", "The agents that answer.", len(context.fleet.connected()))

        pools = ["namespace", "template"]
        idle = GaugeMetricFamily(
            "sandgate_pool_idle_pods", "The pods that are ready to be claimed.", labels=pools
        )
        wanted = GaugeMetricFamily("sandgate_pool_wanted_pods", "The template's pool.minIdle.", labels=pools)
        for key, item in context.cache.templates.items.items():
            if size := item["spec"].get("pool", {}).get("minIdle"):
                idle.add_metric(key, item["status"].get("idle", 0))
                wanted.add_metric(key, size)
        yield from (idle, wanted)

        for name, table in (("sandboxes", context.cache.sandboxes), ("drives", context.cache.drives)):
            family = GaugeMetricFamily(
                f"sandgate_{name}", "By the reason of Ready.", labels=["namespace", "reason"]
            )
            counts = collections.Counter(
                (key[0], each["reason"])
                for key, item in table.items.items()
                for each in item["status"].get("conditions", ())
                if each["type"] == "Ready"
            )
            for labels, count in counts.items():
                family.add_metric(labels, count)
            yield family
