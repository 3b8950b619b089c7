"""These tests run on a virtual node that is like users': systemd, cgroup v2, AppArmor and an older Linux.

`make test-vm` names the kernels. Without that, only the short case runs, on the oldest.
"""

import os

import pytest
from cluster import support
from cluster.bucket.vm.node import NODE

import sandgate

KERNELS = os.environ.get("SANDGATE_VM_KERNELS", "").split()

collect_ignore = [] if KERNELS else ["test_main_job.py", "test_user_namespaces.py"]


def pytest_itemcollected(item):
    item.add_marker("exclusive")
    item.add_marker(pytest.mark.timeout(1800))


@pytest.fixture(scope="package", params=KERNELS or ["6.1"], autouse=True)
def kernel(request, bucket):
    """With SANDGATE_VM_KEEP=true the node stays, and the next run uses it as it is."""
    script, keep = support.ROOT / "dev/vm/node.sh", os.environ.get("SANDGATE_VM_KEEP") == "true"
    try:
        if not (
            keep and support.on_node(NODE, "uname -r", check=False).stdout.startswith(f"{request.param}.")
        ):
            support.run(script, "up", request.param, *["--with-tests"] * bool(KERNELS), timeout=1500)
        support.eventually(
            lambda: support.own_pods("agent", NODE) and support.installation_is_up(), seconds=400
        )
        yield request.param
        support.wait_for_namespaces()
    finally:
        if not keep:
            support.run(script, "down")


@pytest.fixture
def client(kube):
    options = {"kubeconfig": support.KUBECONFIG, "namespace": kube.namespace, "as_user": "alice"}
    with sandgate.Client(**options, wait_timeout=400) as made:
        yield made
