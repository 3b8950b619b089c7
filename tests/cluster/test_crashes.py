"""A Sandbox in which something keeps failing says so, and says where to look."""

import re

import pytest
from cluster import support
from cluster.support import eventually, sandbox, script, template

PRIVATE = {"mode": "Private"}


def follow_advice(user, message):
    return user.sandgate(*re.search(r"`sandgate (logs .*)`", message)[1].split()).stdout


@pytest.mark.long
def test_a_command_that_keeps_crashing_is_not_ready_until_it_stays_up(ada, alice):
    crash = "[ -e /tmp/mended ] && sleep inf; echo no luck; exit 3"
    ada.apply(template(workspaces=[{"name": "dev", "command": ["sh", "-c", crash]}]))
    alice.apply(sandbox(access=PRIVATE))

    said = alice.reason("s", "CommandCrashing")

    (workspace,) = alice.status()["workspaces"]
    assert (workspace["phase"], workspace["lastExitCode"], workspace["commandExits"] >= 3) == (
        "Crashing",
        3,
        True,
    )
    assert "no luck\nsandgate: the command exited with status 3" in follow_advice(alice, said)
    alice.sandgate("run", "s", "touch", "/tmp/mended")
    alice.ready("s")


@pytest.mark.long
def test_a_container_that_cannot_start_again_gets_a_new_pod(kube, ada):
    ada.apply(template(workspaces=[{"name": "dev", "resources": {"limits": {"memory": "48Mi"}}}]), sandbox())
    ada.ready("s")
    pod = kube.get("pod", ada.status()["podName"])
    ada.sh("s", "echo kept >/workspace/f; head -c 60M /dev/zero >/dev/shm/f", check=False)

    support.crash_container(pod, check=False)

    ada.reason("s", "ContainerStopped")
    assert ada.status()["workspaces"][0]["phase"] == "Stopped"
    status = ada.replaced("s", pod["metadata"]["name"])
    assert "could not start the container of workspace dev again" in status["lastReplacement"]
    assert ada.sh("s", "cat /workspace/f") == "kept"


def test_whoever_may_enter_can_read_why_a_private_setup_failed(ada, alice, bob):
    setup = script("/etc/sandbox.d/setup", "echo no luck; exit 7")
    ada.apply(template(workspaces=[{"name": "dev", "system": {"files": [setup]}}]))
    alice.apply(sandbox(access=PRIVATE))

    said = alice.reason("s", "SetupFailed")

    eventually(lambda: follow_advice(alice, said) == "no luck\n")
    assert "it is Private" in bob.sandgate("logs", "s", check=False).stderr
    assert bob("logs", alice.status()["podName"]).stdout == ""
    refused = alice.sandgate("exec", "s", "echo", b"\xff", check=False)
    assert "is not UTF-8" in refused.stderr
