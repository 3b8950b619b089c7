"""`hostUsers: false`, which needs Linux 6.12 and a recent runtime."""

import pytest
from cluster import support
from cluster.bucket.vm import node
from cluster.bucket.vm.node import NODE, out
from cluster.support import drive, mount, sandbox

FILES = [{"path": path, "content": "x"} for path in ("/opt/made/file", "/workspace/given")]
OWNERS = "stat -c %u:%g /opt/made/file /home/dev/f /workspace /workspace/given /workspace/f /data/f"


@pytest.fixture
def kube(organisation):
    return organisation(security="baseline")


def test_owners_are_right_in_files_checkpoints_and_the_audit_log_or_a_condition_says_why_not(
    kernel, ada, client
):
    workspaces = {"name": "dev", "system": {"files": FILES}}, {"name": "root", "runAsUser": 0}
    ada.apply(node.template(*workspaces, hostUsers=False), drive(), sandbox("s", mount()))
    if kernel == "6.1":
        assert "hostUsers: false" in ada.reason("s", "UserNamespaceUnsupported")
        ada("delete", "sandbox/s")
        return
    ada.ready("s")
    box = client.sandboxes.get("s")
    first = out(box, "touch ~/f f /data/f .env; cat /proc/self/uid_map").split()
    out(box.workspace("root"), "touch /etc/f g; chown 12:34 /etc/f g")
    assert first[0] == "0" != first[1]
    assert out(box, OWNERS).split() == ["1000:1000"] * 6
    stored = client.drives.get("d").stat("/g")
    assert (stored.uid, stored.gid) == (12, 34)

    box.set_acls({"/workspace/**": "rw", "/workspace/.env": "deny"})
    assert [box.workspace(each).run("cat .env").exit_code for each in ("dev", "root")] == [1, 1]
    assert [each["uid"] for each in ada.audit("s", verdict="denied")] == [1000, 0]

    # While this pod holds its range, the fork gets another.
    fork = box.fork("fork", mounts={})
    assert out(fork, "cat /proc/self/uid_map").split()[1] != first[1]
    assert out(fork, "stat -c %u:%g /opt/made/file ~/f /data/f /etc").split() == [*["1000:1000"] * 3, "0:0"]
    assert out(fork.workspace("root"), "stat -c %u:%g /etc/f /etc /").split() == ["12:34", "0:0", "0:0"]
    fork.delete()

    pod = ada.get("pod", ada.status()["podName"])
    support.on_node(NODE, f"kill -KILL {support.worker_of(pod)}")
    assert out(box, "touch h; stat -c %u:%g h") == "1000:1000"
    box.pause()
    box.resume()
    assert out(box, OWNERS).split() == ["1000:1000"] * 6

    pod = ada.get("pod", ada.status()["podName"])
    support.crash_container(pod)
    ada.until("sandbox/s", lambda item: item["status"]["workspaces"][0].get("lastRestart"))
    ada.ready("s")
    assert ada.status()["podName"] == pod["metadata"]["name"]
    assert out(box, OWNERS).split() == ["1000:1000"] * 6
