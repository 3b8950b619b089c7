"""Metrics move with what happens, and the chart's alerts and dashboard ask only for ones that exist."""

import collections
import json
import re
import urllib.request

import pytest
import yaml
from cluster import support
from cluster.support import drive, mount, sandbox, template
from prometheus_client import parser


def scrape():
    """Each series, summed over the operators and the agents."""
    series, families = collections.Counter(), set()
    for pod in (*support.own_pods("operator"), *support.own_pods("agent")):
        (port,) = (
            each["containerPort"]
            for each in pod["spec"]["containers"][0]["ports"]
            if each["name"] == "metrics"
        )
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        text = direct.open(f"http://{pod['status']['podIP']}:{port}/metrics", timeout=10).read().decode()
        for family in parser.text_string_to_metric_families(text):
            families.add(family.name)
            for sample in family.samples:
                series[sample.name, *sample.labels.values()] += sample.value
    return series, families


@pytest.mark.exclusive
def test_metrics_follow_a_claim_and_its_work_and_the_chart_uses_no_others(kube, ada, alice):
    ada.apply(template(pool={"minIdle": 1}))
    alice.apply(drive())
    kube.reason("sandboxtemplate/t", "Full", of="PoolFull")
    kube.until("sandboxtemplate/t", lambda item: item["status"]["idle"] == 1)
    before, _ = scrape()
    assert before["sandgate_pool_idle_pods", kube.namespace, "t"] == before["sandgate_leader",] == 1

    alice.apply(sandbox("s", mount(acls=support.rules(rw="/workspace/**", deny="/workspace/no*"))))
    alice.ready("s")
    alice.sh("s", "cd /workspace; for n in $(seq 50); do head -c 9999 /dev/urandom >$n; ! mkdir no$n; done")

    def grown(*key):
        return scrape()[0][key] - before[key]

    assert grown("sandgate_claim_seconds_count", "warm") == 1
    support.eventually(lambda: grown("sandgate_denials_total", kube.namespace) >= 50)
    support.eventually(lambda: grown("sandgate_fuse_requests_total") >= 200)
    support.eventually(lambda: scrape()[0]["sandgate_cache_bytes",] > 50 * 9999)
    after, families = scrape()
    assert after["sandgate_sandboxes", kube.namespace, "Ready"] == 1

    switches = "--set=metrics.monitors=true,metrics.alerts=true,metrics.dashboard=true,metrics.labels.team=a"
    shown = support.helm("template", support.CHART, "-s", "templates/monitoring.yaml", switches).stdout
    made = {each["kind"]: each for each in yaml.safe_load_all(shown)}
    assert [each["metadata"]["labels"]["team"] for each in made.values()] == ["a"] * 3
    dashboard = json.loads(made["ConfigMap"]["data"]["sandgate.json"])
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    queries += [rule["expr"] for rule in made["PrometheusRule"]["spec"]["groups"][0]["rules"]]
    used = {re.sub("_(total|bucket)$", "", name) for name in re.findall(r"sandgate_\w+", " ".join(queries))}
    assert len(used) > 10
    assert used <= families
