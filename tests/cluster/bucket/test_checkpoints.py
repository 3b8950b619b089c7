"""Pause, snapshot, restore and fork, on two nodes."""

import pytest
from cluster import support
from cluster.support import drive, mount, sandbox, sandbox_snapshot, script, system, template

CHANGE = """
mkdir -p /tmp/package/DEBIAN /tmp/package/usr/bin; cd /tmp/package
printf 'Package: hello\\nVersion: 1\\nArchitecture: all\\nMaintainer: x\\nDescription: x\\n' >DEBIAN/control
printf '#!/bin/sh\\necho hello\\n' >usr/bin/hello; chmod 755 usr/bin/hello
dpkg-deb --build . /tmp/hello.deb >/dev/null; dpkg --install /tmp/hello.deb >/dev/null
rm /etc/issue
rm -r /etc/apt; mkdir /etc/apt; touch /etc/apt/only
echo unbound >/data/f; echo bound >/workspace/f
"""
LOOK = """
set +e; hello; dpkg-query -W -f '${Version}\\n' hello; ls /etc/issue 2>/dev/null; ls /etc/apt
cat /data/f /workspace/f /tmp/setups 2>/dev/null; true
"""
ALL_OF_IT = ["hello", "1", "only", "unbound", "bound", "once"]


@pytest.fixture
def root(organisation):
    """alice, with a template `t` whose workspace is root's and whose command notes what it starts with."""
    kube = organisation(security="baseline")
    workspace = {
        "name": "dev",
        "runAsUser": 0,
        "command": ["sh", "-c", f"({LOOK}) >/tmp/seen.new 2>&1; mv /tmp/seen.new /tmp/seen; exec sleep inf"],
        "system": {"files": [script("/etc/sandbox.d/setup", "echo once >>/tmp/setups")]},
    }
    kube.apply(template(workspaces=[workspace]))
    return kube.as_("alice")


def test_everything_moves_to_the_other_node_and_a_fork_gets_all_but_the_drive(root, only_on):
    only_on("node2")
    root.apply(drive(), sandbox("s", mount()))
    root.ready("s")
    pod = root.status()["podName"]
    root.sh("s", CHANGE + "rm /tmp/seen")

    root.pause()
    assert not root.exists("pod", pod)
    root.until("drive/d", lambda item: "writer" not in item["status"])
    only_on("node1")
    root.resume()

    assert root.status()["nodeName"] == "node1"
    assert "lastReplacement" not in root.status()
    assert root.sh("s", "until [ -e /tmp/seen ]; do sleep .1; done; cat /tmp/seen").split() == ALL_OF_IT

    root.apply(support.manifest("Sandbox", "fork", {"source": {"sandbox": "s"}}), sandbox_snapshot())
    root.ready("fork", "sandboxsnapshot/snap")
    assert root.sh("fork", LOOK).split() == [each for each in ALL_OF_IT if each != "bound"]
    assert root.status("fork")["identity"]["labels"]["sandgate.dev/name"] == "fork"
    for name in ("s", "fork"):
        root.sh(name, f"echo {name} | tee /etc/mine >/data/f")
    assert [root.sh(name, "cat /etc/mine /data/f").split() for name in ("s", "fork")] == [
        ["s"] * 2,
        ["fork"] * 2,
    ]

    root.sh("s", "echo later >/workspace/f")
    pod = root.status()["podName"]
    root.patch("sandbox/s", "/spec/restore", {"snapshot": "snap", "token": "1"})
    assert root.replaced("s", pod)["restored"] == "1"
    assert root.sh("s", "test ! -e /etc/mine; cat /data/f /workspace/f").split() == ["unbound", "later"]


def test_resume_takes_a_warm_pod_and_a_second_checkpoint_uploads_only_what_changed(kube, ada, alice):
    ada.apply(template(pool={"minIdle": 1}))
    alice.apply(sandbox())
    alice.ready("s")
    fill = "head -c 16M /dev/urandom >/tmp/big; head -c 16M /dev/urandom >/data/big"
    sums = alice.sh("s", f"{fill}; sha256sum /tmp/big /data/big")
    alice.apply(sandbox_snapshot("first"))
    assert (
        alice.until("sandbox/s", lambda item: "checkpoint" in item["status"])["status"]["checkpoint"][
            "uploadedBytes"
        ]
        > 32 << 20
    )

    alice.pause()
    kube.reason("sandboxtemplate/t", "Full", of="PoolFull")
    alice.resume()
    before = alice.status()
    assert before["warm"]
    assert alice.sh("s", "sha256sum /tmp/big /data/big") == sums
    alice.sh("s", "echo more | tee -a /tmp/big >>/data/big")
    alice.apply(sandbox_snapshot("second"))

    after = alice.until("sandbox/s", lambda item: item["status"]["checkpoint"] != before["checkpoint"])
    assert after["status"]["checkpoint"]["bytes"] > 32 << 20
    assert after["status"]["checkpoint"]["uploadedBytes"] < 1 << 20


def test_symlinks_in_a_checkpoint_lead_nowhere_outside(root):
    root.as_("ada").patch("sandboxtemplate/t", "/spec/pod", support.on("node1"))
    outside = f"{support.STATE}/bait-{root.namespace}"
    support.on_node("node1", f"mkdir {outside}")
    root.apply(sandbox())
    root.ready("s")
    # The template's system file is written through the first of these, in every new pod.
    links = f"ln -s {'../' * 12}{outside} /etc/sandbox.d; ln -s {outside} /opt; ln -s {outside} /data/link"
    root.sh("s", f"rm -r /etc/sandbox.d /opt; {links}")
    root.pause()

    root.patch("sandbox/s", "/spec/paused", False)

    assert "/etc/sandbox.d/setup cannot be written" in root.reason("s", "SetupFailed")
    assert root.sh("s", "readlink /opt /data/link").split() == [outside, outside]
    (agent,) = support.own_pods("agent", "node1")
    assert system("exec", agent["metadata"]["name"], "--", "ls", "-A", outside).stdout == ""
    support.on_node("node1", f"rmdir {outside}")


def test_moved_tag_does_not_change_the_image_under_a_checkpoint(kube, ada, alice):
    images = support.on_node("node1", "ctr -n k8s.io images list -q").stdout.split()
    usual, bare = (
        next(each for each in images if f"/{name}:" in each)
        for name in ("sandgate-workspace", "sandgate-bare")
    )
    moving = f"localhost/moving:{kube.namespace}"

    def point_at(image):
        support.on_node("node1", f"ctr -n k8s.io images tag --force {image} {moving}")

    point_at(usual)
    ada.apply(
        template(workspaces=[{"name": "dev", "image": moving, "runAsUser": 1000}], pod=support.on("node1"))
    )
    alice.apply(sandbox(), sandbox("crashing"))
    alice.ready("s", "crashing")
    for name in ("s", "crashing"):
        alice.sh(name, "echo kept >/tmp/f")
    alice.apply(sandbox_snapshot(of="crashing"))
    alice.ready("sandboxsnapshot/snap")
    alice.pause()
    point_at(bare)
    ada.patch("sandboxtemplate/t", "/spec/pool", {"minIdle": 1})
    kube.reason("sandboxtemplate/t", "Full", of="PoolFull")

    alice.resume()
    pod = alice.status("crashing")["podName"]
    support.crash_container(kube.get("pod", pod))

    assert not alice.status()["warm"]
    assert "another image" in alice.replaced("crashing", pod)["lastReplacement"]
    for name in ("s", "crashing"):
        assert alice.sh(name, "git --version >/dev/null; cat /tmp/f") == "kept"
    support.on_node("node1", f"ctr -n k8s.io images remove {moving}")


def test_with_the_store_down_pause_fails_and_the_pod_stays(alice, bucket, only_on):
    only_on("node2")
    alice.apply(sandbox())
    alice.ready("s")
    pod = alice.status()["podName"]
    bucket.cut_off("node2")

    alice.patch("sandbox/s", "/spec/paused", True)

    assert "its pod stays" in alice.reason("s", "CheckpointFailed")
    assert alice.status()["podName"] == pod
    alice.sh("s", "echo meanwhile >/tmp/f")
    bucket.reconnect("node2")
    alice.reason("s", "Paused")
    alice.resume()
    assert alice.sh("s", "cat /tmp/f") == "meanwhile"


def test_drained_node_loses_nothing(kube, ada, alice, only_on):
    places = "/tmp/count /data/count /workspace/count"
    # It never stops writing, and has to be killed. The Drive's copy is written last.
    counter = (
        f"trap '' TERM; [ -e /tmp/count ] && sleep inf; while :; do echo | tee -a {places} >/dev/null; done"
    )
    polite = "trap 'echo goodbye >/tmp/last; exit' TERM; sleep inf & wait"
    workspaces = [
        {"name": "dev", "command": ["sh", "-c", counter]},
        {"name": "side", "command": ["sh", "-c", polite]},
    ]
    only_on("node2")
    ada.apply(template(workspaces=workspaces, pod={"terminationGracePeriodSeconds": 12}, pool={"minIdle": 1}))
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    pod = alice.status()["podName"]
    system("uncordon", "node1")

    system("drain", "node2", "--ignore-daemonsets", "--timeout=100s")

    status = alice.replaced("s", pod)
    assert status["nodeName"] == "node1"
    assert "evicted" in status["lastReplacement"]
    assert "checkpointed as it stopped" in status["lastReplacement"]
    root, unbound, bound = map(int, alice.sh("s", f"stat -c %s {places}").split())
    assert 0 < bound <= unbound <= root <= bound + 1
    assert alice.sh("s", "cat /tmp/last", workspace="side") == "goodbye"


def test_lost_container_or_pod_restarts_from_the_last_checkpoint_and_says_so(kube, alice):
    alice.apply(sandbox())
    alice.ready("s")
    pod = kube.get("pod", alice.status()["podName"])
    alice.sh("s", "touch /tmp/early /data/early")
    alice.apply(sandbox_snapshot())
    alice.ready("sandboxsnapshot/snap")
    taken = alice.get("sandboxsnapshot/snap")["status"]["takenAt"]
    alice.sh("s", "touch /tmp/late /data/late")

    support.crash_container(pod)

    item = alice.until(
        "sandbox/s", lambda item: any("lastRestart" in each for each in item["status"]["workspaces"])
    )
    assert f"checkpoint of {taken}" in item["status"]["workspaces"][0]["lastRestart"]
    alice.ready("s")
    assert alice.sh("s", "echo /tmp/* /data/*") == "/tmp/early /data/early /data/late"

    support.lose_pod(kube, pod)

    assert f"checkpoint of {taken}" in alice.replaced("s", pod["metadata"]["name"])["lastReplacement"]
    assert alice.sh("s", "echo /tmp/* /data/*") == "/tmp/early /data/early"


def test_snapshot_outlives_its_sandbox_and_what_nothing_refers_to_is_collected(alice, bucket, reinstall):
    def stored():
        return bucket.keys(f"namespaces/{alice.namespace}/checkpoints")

    alice.apply(sandbox(), sandbox("paused"))
    alice.ready("s", "paused")
    for name in ("s", "paused"):
        alice.sh(name, f"echo {name} >/tmp/f")
    alice.apply(sandbox_snapshot("dropped"))
    alice.ready("sandboxsnapshot/dropped")
    alice.apply(sandbox_snapshot("kept"))
    alice.ready("sandboxsnapshot/kept")
    alice.pause("paused")
    alice("delete", "sandbox/s", "sandboxsnapshot/dropped")
    assert len(stored()) > 2

    reinstall(**{"store.collectEvery": "2s"})

    support.eventually(lambda: len(stored()) == 2, what=stored)
    alice.apply(sandbox("fork", source={"snapshot": "kept"}))
    alice.resume("paused")
    alice.ready("fork")
    assert [alice.sh(name, "cat /tmp/f") for name in ("fork", "paused")] == ["s", "paused"]
    alice("delete", "sandboxes,sandboxsnapshots", "--all")
    support.eventually(lambda: not stored(), what=stored)
    assert system.get("configmap/sandgate-collection")["data"]["faults"] == ""
