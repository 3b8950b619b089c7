"""The counters and gauges that the operator updates as it works."""

import prometheus_client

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
