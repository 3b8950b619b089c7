"""A pause keeps everything, or says that it has not."""

from cluster import support
from cluster.support import eventually, sandbox, sandbox_snapshot, template

MAPPED = """
import mmap, os, sys
file = os.open("/workspace/mapped", os.O_RDWR | os.O_CREAT)
os.write(file, b"old")
pages = mmap.mmap(file, 3)
pages[:] = b"new"
print("stored", flush=True)
sys.stdin.read()
"""


def test_the_last_checkpoint_may_take_longer_than_the_grace_period(kube, ada):
    command = ["sh", "-c", "trap 'touch /tmp/last' TERM; while :; do sleep .1; done"]
    ada.apply(
        template(workspaces=[{"name": "dev", "command": command}], pod={"terminationGracePeriodSeconds": 4}),
        sandbox(),
    )
    ada.ready("s")
    pod = kube.get("pod", ada.status()["podName"])
    node, worker = pod["spec"]["nodeName"], support.worker_of(pod)

    with ada.started("pause", "s") as pausing:
        kube.until(f"pod/{pod['metadata']['name']}", lambda item: "deletionTimestamp" in item["metadata"])
        # The checkpoint needs the worker.
        support.on_node(node, f"kill -STOP {worker}; sleep 11; kill -CONT {worker}")
        assert pausing.wait() == 0

    assert "lastReplacement" not in ada.status()
    ada.resume()
    assert ada.sh("s", "ls /tmp") == "last"


def test_a_workload_cannot_hold_up_its_pause(ada):
    # It outlives SIGTERM, and ends the launcher's timer.
    evade = "trap 'touch /tmp/asked; while :; do pkill -9 -xf sleep.2; sleep .1; done' TERM; sleep inf"
    ada.apply(
        template(
            workspaces=[{"name": "dev", "command": ["sh", "-c", evade]}],
            pod={"terminationGracePeriodSeconds": 4},
        ),
        sandbox(),
    )
    ada.ready("s")

    ada.sandgate("pause", "s")

    ada.resume()
    assert ada.sh("s", "ls /tmp") == "asked"


def test_a_pause_that_loses_files_fails(kube, ada):
    ada.apply(support.stubborn_template(), sandbox())
    ada.ready("s")
    pod = kube.get("pod", ada.status()["podName"])
    with ada.started("pause", "s") as pausing:
        kube.until(f"pod/{pod['metadata']['name']}", lambda item: "deletionTimestamp" in item["metadata"])

        support.crash_container(pod)

        assert "not with all its files" in pausing.stderr.read()
        assert pausing.wait() == 1
    assert "are lost" in ada.reason("s", "Paused")


def test_nothing_is_called_lost_when_nothing_ran(kube, alice):
    alice.apply(sandbox())
    alice.ready("s")
    alice.sh("s", "touch /tmp/kept")
    alice.pause()
    # The next pod asks for more than any node has, so it never starts.
    limit = {"type": "Container", "defaultRequest": {"cpu": "900"}}
    kube.apply(
        {"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "l"}, "spec": {"limits": [limit]}}
    )

    def pending():
        alice.pause()
        alice.patch("sandbox/s", "/spec/paused", False)
        status = alice.until("sandbox/s", lambda item: "podName" in item["status"])["status"]
        return kube.get("pod", status["podName"])["spec"]["containers"][0]["resources"]

    eventually(pending)
    alice.sandgate("pause", "s")

    assert "lastReplacement" not in alice.status()
    kube("delete", "limitrange/l")


def test_a_checkpoint_has_what_was_stored_through_a_mapping(alice):
    alice.apply(sandbox())
    alice.ready("s")

    with alice.running("s", "python", "-c", MAPPED) as mapping:
        assert mapping.stdout.readline() == "stored\n"
        alice.apply(sandbox_snapshot(), sandbox("fork", source={"snapshot": "snap"}))
        alice.ready("fork")

    assert alice.sh("fork", "cat /workspace/mapped") == "new"
