"""When a part dies, nothing that was acknowledged is lost, status says what happened, and nothing is left."""

import json

import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, system


@pytest.fixture
def pod(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    yield alice.get("pod", alice.status()["podName"])
    support.eventually(support.installation_is_up)


@pytest.mark.exclusive
def test_rebooted_node_keeps_what_was_synced(alice, pod):
    node = pod["spec"]["nodeName"]
    alice.sh("s", "echo synced >/workspace/f; sync /workspace/f")

    support.run(support.ROOT / "dev/node.sh", "cut", node)
    support.run(support.ROOT / "dev/node.sh", "boot", node)

    alice.replaced("s", pod["metadata"]["name"])
    support.eventually(support.installation_is_up)
    assert alice.sh("s", "cat /workspace/f") == "synced"
    support.assert_no_trace(pod)


def test_sandbox_torn_out_by_force_still_hands_its_drive_on(kube, alice):
    kube.apply(support.stubborn_template())
    alice.apply(drive(), sandbox("s", mount()), sandbox("next", mount()))
    alice.ready("s")
    pod = alice.get("pod", alice.status()["podName"])
    alice.sh("s", "echo acknowledged >/workspace/f")

    kube("delete", "sandbox/s", "--wait=false")
    kube("patch", "sandbox/s", "--type=merge", "-p", '{"metadata": {"finalizers": null}}', check=False)
    kube("delete", "pod", pod["metadata"]["name"], "--force", "--ignore-not-found")

    alice.ready("next")
    assert alice.sh("next", "cat /workspace/f") == "acknowledged"
    support.assert_no_trace(pod)


def test_wiped_status_comes_back_in_the_same_pod(kube, alice, pod):
    alice.sh("s", "touch /tmp/mark")

    for name in ("sandbox/s", "drive/d"):
        kube("patch", name, "--subresource=status", "--type=merge", "-p", '{"status": null}')

    alice.ready("s")
    alice.until("drive/d", lambda item: item["status"].get("writer", {}).get("sandbox") == "s")
    assert alice.sh("s", "ls /tmp") == "mark"


@pytest.mark.exclusive
def test_without_the_operator_mounts_go_on_and_only_sandgate_is_closed(kube, alice, pod):
    name = pod["metadata"]["name"]
    alice.sh("s", "(while sleep .2; do echo >>/workspace/ticks; done; touch /tmp/failed) >/dev/null 2>&1 &")
    (agent,) = support.own_pods("agent", pod["spec"]["nodeName"])
    ticks = f"wc -l <{support.STATE}/pods/{pod['metadata']['uid']}/mount/mount-0/ticks"

    system("scale", "deploy/sandgate-operator", "--replicas=0")
    try:
        support.eventually(lambda: not support.own_pods("operator"))
        assert "entry.sandgate.dev" in alice.refusal("exec", name, "--", "true")
        assert "manifests.sandgate.dev" in alice.refusal(sandbox("other"))
        count = int(system("exec", agent["metadata"]["name"], "--", "sh", "-c", ticks).stdout)
        support.eventually(lambda: int(support.on_node(pod["spec"]["nodeName"], ticks).stdout) > count)
    finally:
        system("scale", "deploy/sandgate-operator", "--replicas=2")

    support.eventually(support.installation_is_up)
    alice.set_rules("s", support.rules(rw="/workspace/**"))
    assert alice.status()["podName"] == name
    assert alice.sh("s", "ls /tmp") == ""


def test_deleting_a_namespace_finishes_and_leaves_nothing(kube, alice, pod):
    alice.apply(drive("guarded", permissions=[{"labels": {"a": "b"}}]), sandbox("waiter", mount()))

    kube("delete", "namespace", kube.namespace, "--timeout=120s")

    support.assert_no_trace(pod)


@pytest.mark.exclusive
def test_leader_that_is_stopped_hands_the_lease_back_and_exits_cleanly():
    lease = system.get("lease/sandgate-operator")
    leader = system.get("pod", lease["spec"]["holderIdentity"])
    # An old version cannot be watched from, so start at the present one.
    leader["metadata"]["resourceVersion"] = lease["metadata"]["resourceVersion"]
    system("delete", "pod", leader["metadata"]["name"])
    system("rollout", "status", "deploy/sandgate-operator")
    support.eventually(support.installation_is_up)

    def versions_since(item, group, plural):
        meta = item["metadata"]
        query = f"watch=1&timeoutSeconds=1&resourceVersion={meta['resourceVersion']}"
        path = (
            f"{group}/namespaces/sandgate-system/{plural}?{query}&fieldSelector=metadata.name={meta['name']}"
        )
        return [json.loads(line)["object"] for line in system("get", "--raw", path).stdout.splitlines()]

    leases = versions_since(lease, "/apis/coordination.k8s.io/v1", "leases")
    assert "" in [each["spec"].get("holderIdentity", "") for each in leases]
    assert versions_since(leader, "/api/v1", "pods")[-1]["status"]["phase"] == "Succeeded"
