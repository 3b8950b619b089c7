"""These tests run with the chart switched to a real S3 server that both nodes reach."""

import fcntl
import json
import os
import re
import urllib.parse
import uuid

import obstore.store
import outside
import pytest
from cluster import support
from cluster.support import NODES, system


class Bucket:
    def __init__(self, prefix):
        self.server("start")
        self.variables = dict(line.split("=", 1) for line in self.server("env").splitlines())
        self.prefix = prefix
        self.objects = obstore.store.S3Store(
            "sandgate",
            prefix=self.prefix,
            endpoint=self.variables["AWS_ENDPOINT_URL"],
            region=self.variables["AWS_REGION"],
            access_key_id=self.variables["AWS_ACCESS_KEY_ID"],
            secret_access_key=self.variables["AWS_SECRET_ACCESS_KEY"],
            client_options={"allow_http": True},
        )

    def server(self, action):
        return support.run(support.ROOT / "dev/s3.sh", action).stdout

    def install(self, **values):
        support.install(
            **{
                "store.url": f"s3://sandgate/{self.prefix}",
                "store.credentialsSecret": "test-bucket",
                "egress.nameservers": [outside.ADDRESS],
                "egress.authorities": outside.authority(support.OUTSIDE),
                # The tests take node2 away, and admission would wait on a replica there.
                "operator.nodeSelector": {"kubernetes.io/hostname": "node1"},
            }
            | values
        )

    def keys(self, prefix):
        return [each["path"] for each in self.objects.list(prefix).collect()]

    def cut_off(self, node):
        port = urllib.parse.urlsplit(self.variables["AWS_ENDPOINT_URL"]).port
        chain = f"type filter hook forward priority -10; tcp dport {port} reject with tcp reset;"
        support.on_node(node, "nft -f -", stdin=f"table inet outage {{\nchain c {{\n{chain}\n}}\n}}\n")

    def reconnect(self, node):
        support.on_node(node, "nft delete table inet outage", check=False)


def _installed_prefix():
    url = json.loads(support.helm("get", "values", "sandgate", "--all", "-o", "json").stdout)["store"]["url"]
    match = re.fullmatch(r"s3://sandgate/(test-\w+)", url)
    return match and match[1]


@pytest.fixture(scope="package", autouse=True)
def bucket(installation):
    """Of tests that run side by side, the first switches the chart over, and it stays so for the next run."""
    with open(support.KUBECONFIG.with_name("bucket.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        prefix = _installed_prefix()
        made = Bucket(prefix or f"test-{uuid.uuid4().hex[:8]}")
        if not prefix:
            support.wait_for_namespaces()
            secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "test-bucket"}}
            system.apply(secret | {"stringData": made.variables})
            made.install()
    yield made
    if support.SIDE_BY_SIDE:
        return
    if os.environ.get("SANDGATE_DISPOSABLE_CLUSTER") == "true":
        # Nothing is to use the cluster after these tests, so the chart need not be switched back.
        support.wait_for_namespaces()
        return
    try:
        support.wait_for_namespaces()
    finally:
        support.install()
        system("delete", "secret/test-bucket")
    for key in made.keys(""):
        made.objects.delete(key)


@pytest.fixture
def only_on(bucket):
    """Leaves one node open for new pods. Whatever a test did to the nodes is undone afterwards."""

    def choose(node):
        system("uncordon", node)
        system("cordon", *(other for other in NODES if other != node))

    yield choose
    system("taint", "node", "node2", "node.kubernetes.io/out-of-service-", check=False)
    if support.on_node("node2", "true", check=False).returncode:
        support.run(support.ROOT / "dev/node.sh", "boot", "node2")
    system("uncordon", *NODES)
    for node in NODES:
        bucket.reconnect(node)
    support.eventually(support.installation_is_up)


@pytest.fixture
def reinstall(bucket):
    yield bucket.install
    bucket.install()


@pytest.fixture(scope="module")
def world(bucket):
    """Only one process may have it at a time, so its tests share an xdist_group."""
    with support.outside_world() as made:
        yield made
