"""Metrics that are counted from the cache at each scrape. Only the leader counts, so that sums are right."""

import collections
from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sandgate_operator.runtime.context import Context


class StateCollector(Collector):
    """Reports the leader, the agents, the pools, and the Sandboxes and Drives by their Ready reason."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def collect(self) -> Iterator[GaugeMetricFamily]:
        context = self._context
        yield GaugeMetricFamily("sandgate_leader", "Whether this replica reconciles.", int(context.is_leader))
        if not context.is_leader:
            return
        yield GaugeMetricFamily("sandgate_agents", "The agents that answer.", len(context.agents.connected()))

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
