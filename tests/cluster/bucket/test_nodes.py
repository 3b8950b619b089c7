"""Drives that move between nodes, and nodes that are lost."""

import subprocess

import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, system

FILL = """
import os
for folder in range(100):
    os.mkdir(f"/workspace/{folder}")
    for file in range(100):
        with open(f"/workspace/{folder}/{file}", "wb") as small:
            small.write(os.urandom(file * 40))
"""
HASHES = "cd /workspace; find . -type f | sort | xargs sha256sum | sha256sum; find . -type f | wc -l"
FACTS = "cd /workspace; stat -c '%i %h %u %a %s %b %y %z' big 7/7 link sparse"


def power(action):
    support.run(support.ROOT / "dev/node.sh", action, "node2")


def mark_out_of_service():
    system("taint", "node", "node2", "node.kubernetes.io/out-of-service=lost:NoExecute")


def back_in_service():
    system("taint", "node", "node2", "node.kubernetes.io/out-of-service-")


def published(kube):
    """A snapshot waits for the writer's last change."""
    kube.apply(support.snapshot("published"))
    kube.ready("drivesnapshot/published")


def rescued_content(kube, script):
    def rescued():
        return [
            item
            for item in kube.get("drivesnapshots")["items"]
            if item["metadata"]["name"].startswith("rescued-")
        ]

    (found,) = support.eventually(rescued, what="a rescued snapshot")
    kube.apply(
        drive("rescue", source={"snapshot": found["metadata"]["name"]}), sandbox("look", mount("rescue"))
    )
    kube.ready("look")
    return kube.sh("look", script)


@pytest.fixture
def on_node2(alice, only_on):
    """Starts the Sandbox `s` on node2, and leaves node1 for whatever comes next."""

    def start(**spec):
        only_on("node2")
        alice.apply(drive(**spec), sandbox("s", mount()))
        alice.ready("s")
        only_on("node1")
        assert alice.status()["nodeName"] == "node2"
        return alice.status()["podName"]

    return start


@pytest.fixture
def on_node2_then_node1(ada, alice):
    """As `on_node2`, for a test that leaves the nodes alone, and so can run beside others."""
    ada.apply(support.template(pod=support.on("node2")))
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    assert alice.status()["nodeName"] == "node2"
    ada.apply(support.template(pod=support.on("node1")))


@pytest.mark.long
def test_gibibyte_and_ten_thousand_files_are_the_same_on_the_other_node(alice, on_node2_then_node1):
    alice.apply(sandbox("next", mount()))
    alice.sh("s", f"python -c '{FILL}'; cd /workspace; ln 7/7 link; truncate -s 3M sparse")
    small = alice.sh("s", HASHES)
    # Hashed as it is written, so that the Sandbox is deleted with no pause after the last byte.
    write = "head -c 1G /dev/urandom | tee /workspace/big | sha256sum"
    before = alice.sh("s", f"{write}; {FACTS}")

    alice("delete", "sandbox/s")

    alice.ready("next")
    assert alice.status("next")["nodeName"] == "node1"
    assert alice.sh("next", f"sha256sum </workspace/big; {FACTS}") == before
    assert alice.sh("next", f"rm /workspace/big; {HASHES}") == small
    assert small.endswith("\n10002")


def test_reader_on_another_node_follows_the_writer(alice, on_node2_then_node1):
    alice.apply(sandbox("reader", mount(at="/data")))
    alice.ready("reader")
    assert alice.status("reader")["nodeName"] == "node1"

    for text in ("one", "two"):
        alice.sh("s", f"echo {text} >/workspace/f")
        support.eventually(lambda text=text: alice.sh("reader", "cat /data/f", check=False) == text)


def test_power_cut_with_node_durability_keeps_what_was_published_and_rescues_the_rest(
    alice, bucket, on_node2
):
    pod = on_node2(failoverAfter="10s")
    alice.sh("s", "echo published >/workspace/early")
    published(alice)
    bucket.cut_off("node2")
    alice.sh("s", "echo synced >/workspace/late; sync /workspace/late")
    alice.until("drive/d", lambda item: item["status"]["unpublishedBytes"] > 0)

    power("cut")

    assert "node2, which is lost" in alice.replaced("s", pod)["lastReplacement"]
    assert alice.sh("s", "cd /workspace; grep . *; echo successor >new") == "published"
    power("boot")
    assert rescued_content(alice, "cd /workspace; cat *") == "published\nsynced"
    assert alice.sh("s", "ls /workspace") == "early\nnew"


def test_power_cut_with_store_durability_keeps_all_that_was_synced(alice, on_node2):
    pod = on_node2(durability="Store")
    count = "for n in $(seq 1000000); do echo $n >>/workspace/log; sync /workspace/log; echo $n; done"
    with subprocess.Popen(
        [*alice.command, "exec", pod, "--", "sh", "-ec", count], stdout=subprocess.PIPE, text=True
    ) as writer:
        acknowledged = [writer.stdout.readline() for _ in range(20)]
        power("cut")
        writer.kill()
        acknowledged += writer.stdout.readlines()

    mark_out_of_service()

    assert alice.replaced("s", pod)["nodeName"] == "node1"
    assert (alice.sh("s", "cat /workspace/log") + "\n").startswith("".join(acknowledged))
    assert acknowledged[19] == "20\n"


def test_a_node_that_restarts_at_once_lets_go_of_its_pod_and_keeps_what_was_synced(kube, alice, on_node2):
    pod = on_node2()
    alice.sh("s", "echo synced >/workspace/f; sync /workspace/f")
    # With no operator to delete the pod, the kubelet is sure to ask for its volumes again.
    system("scale", "deploy/sandgate-operator", "--replicas=0")
    try:
        support.eventually(lambda: not support.own_pods("operator"))
        power("cut")
        power("boot")
        support.eventually(lambda: "will not be served again" in kube("get", "events").stdout)
    finally:
        system("scale", "deploy/sandgate-operator", "--replicas=2")
    support.eventually(support.installation_is_up)

    assert "its node restarted" in alice.replaced("s", pod)["lastReplacement"]
    assert not alice.exists(f"pod/{pod}")
    assert alice.sh("s", "cat /workspace/f") == "synced"


def test_frozen_writer_cannot_publish_over_its_successor_and_is_rescued(alice, bucket, on_node2):
    pod = on_node2()
    worker = support.worker_of(alice.get("pod", pod))
    bucket.cut_off("node2")
    alice.sh("s", "echo frozen >/workspace/f")
    agent = support.process_of("agent", "node2")
    kubelet = support.on_node("node2", "grep -lx kubelet /proc/[0-9]*/comm", check=False).stdout.split("/")[2]

    support.on_node("node2", f"kill -STOP {worker} {agent} {kubelet}")
    try:
        bucket.reconnect("node2")
        mark_out_of_service()
        alice.replaced("s", pod)
        alice.sh("s", "echo successor >/workspace/f")
        published(alice)
        back_in_service()
    finally:
        support.on_node("node2", f"kill -CONT {worker} {agent} {kubelet}")

    assert rescued_content(alice, "cat /workspace/f") == "frozen"
    alice("delete", "sandbox/s")
    alice.apply(sandbox("s", mount()))
    alice.ready("s")
    assert alice.sh("s", "cat /workspace/f") == "successor"


def test_store_outage_stops_neither_the_writer_nor_loses_its_last_writes(alice, bucket, on_node2):
    on_node2()
    alice.apply(sandbox("next", mount()))
    alice.sh("s", "touch /workspace/f")
    bucket.cut_off("node2")

    alice.sh("s", "echo offline >/workspace/f; sync /workspace/f")
    alice.reason("drive/d", "DriveFault")
    alice.set_rules("s", support.rules(ro="/workspace/**"))
    alice("delete", "sandbox/s", "--wait=false")
    support.eventually(lambda: "Publishing the last writes" in alice.reason("s", "Deleting"))
    alice.reason("next", "DriveInUse")

    bucket.reconnect("node2")
    alice.ready("next", "drive/d")
    assert alice.sh("next", "cat /workspace/f") == "offline"


@pytest.fixture
def no_other_sandboxes():
    support.wait_for_namespaces()


@pytest.mark.usefixtures("no_other_sandboxes")
def test_same_manifests_find_their_drives_after_the_cluster_is_lost(kube, alice, bucket, only_on):
    labels = {"team": "a"}
    first = drive(permissions=[{"labels": labels}])
    restored = drive(permissions=[{"labels": labels}], restore={"snapshot": "snap", "token": "1"})
    claim = sandbox("s", mount(), labels=labels)
    only_on("node2")
    alice.apply(first, support.snapshot(), drive("fork", source={"snapshot": "snap"}))
    alice.ready("drive/fork")
    alice.apply(restored, claim)
    alice.ready("s")
    alice.sh("s", "echo after the restore >/workspace/f")
    published(alice)

    # Objects and node go at once, with no clean-up, and the store still names that writer.
    power("cut")
    only_on("node1")
    support.helm("uninstall", "sandgate", "--no-hooks")
    try:
        system("delete", "pods", "--all", "--force")
        for name in kube("get", "sandgate", "-o", "name").stdout.split():
            kube("patch", name, "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
        kube("delete", "sandgate,pods", "--all", "--force")
        power("boot")
        for node in ("node1", "node2"):
            support.on_node(node, f"rm -rf {support.STATE}/cache {support.STATE}/pods")
    finally:
        bucket.install()

    kube.apply(support.template())
    alice.apply(restored, drive("fork", source={"snapshot": "snap"}), claim)

    alice.ready("s", "drive/fork")
    assert alice.sh("s", "cat /workspace/f") == "after the restore"
    support.eventually(lambda: alice.exists("drivesnapshot/snap") and alice.exists("drivesnapshot/published"))
    alice.ready("drivesnapshot/snap")


def test_rules_narrow_while_a_call_waits_for_the_store(bucket, only_on, alice):
    only_on("node2")
    alice.apply(drive(durability="Store"), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "echo secret >/workspace/.env; sync /workspace/.env")
    bucket.cut_off("node2")

    with alice.running("s", "sh", "-c", "echo x >/workspace/f; echo syncing; sync /workspace/f") as waiting:
        assert waiting.stdout.readline() == "syncing\n"
        alice.set_rules("s", support.rules(rw="/workspace/**", deny="/workspace/.env"))

        assert alice.denied("s", "cat /workspace/.env")
        assert waiting.poll() is None
        bucket.reconnect("node2")
        assert waiting.wait() == 0


def test_a_node_can_be_deleted_as_soon_as_it_is_drained(kube, ada, alice, bucket, only_on):
    only_on("node2")
    ada.apply(support.template(pod={"terminationGracePeriodSeconds": 1}))
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    pod = alice.status()["podName"]
    alice.sh("s", "touch /workspace/f")
    bucket.cut_off("node2")
    digest = alice.sh(
        "s", "head -c 30M /dev/urandom >/workspace/f; sync /workspace/f; sha256sum /workspace/f"
    )
    only_on("node1")
    drain = "drain", "node2", "--pod-selector=sandgate.dev/sandbox=s", "--force"

    assert kube(*drain, "--timeout=8s", check=False).returncode, "it did not wait for the store"
    bucket.reconnect("node2")
    kube(*drain)
    support.run(support.ROOT / "dev/node.sh", "cut", "node2")
    system("taint", "node", "node2", "node.kubernetes.io/out-of-service=:NoExecute")

    assert alice.replaced("s", pod)["nodeName"] == "node1"
    assert alice.sh("s", "sha256sum /workspace/f") == digest
