"""Sandboxes share a node: one that takes without end is stopped, and those that have gone leave nothing."""

import os

import pytest
from cluster import support
from cluster.support import STATE, drive, mount, sandbox

from sandgate.names import POOL_LABEL, SANDBOX_LABEL

# `make churn` asks for 200.
SANDBOXES = int(os.environ.get("SANDGATE_CHURN") or 6)
AT_ONCE = 10
OPENER = """
import os, resource, sys
resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
open("/workspace/f", "w").close()
def fill():
    try:
        while True:
            os.open("/workspace/f", os.O_RDWR)
    except OSError as error:
        return error
# Each process has a limit of its own, so it takes several to reach the pod's.
while (error := fill()).errno == 24:
    if os.fork():
        os._exit(os.wait()[1])
    os.closerange(3, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
print(error.strerror, flush=True)
sys.stdin.read()
"""


def belongings(node):
    """What the agent and the keeper have, but for the agent's connections to the operator and the store."""
    agent, keeper = (support.process_of(each, node) for each in ("agent", "keeper"))
    listings = {
        "mounts": f"grep -ch sandgate /proc/self/mountinfo /proc/{agent}/mountinfo /proc/{keeper}/mountinfo",
        "processes": "grep -laz 'sandgate_agen[t]' /proc/[0-9]*/cmdline | wc -l",
        "descriptors": f"find /proc/{agent}/fd /proc/{keeper}/fd -printf '%l\\n' | grep -v ^socket: | sort",
        "unix sockets": f"wc -l </proc/{agent}/net/unix",
        "mappings": f"grep -c memfd: /proc/{agent}/maps",
        "directories": f"ls {STATE}/pods",
    }
    return {what: support.on_node(node, script, check=False).stdout for what, script in listings.items()}


@pytest.mark.exclusive
def test_sandboxes_that_have_come_and_gone_leave_nothing(kube, alice):
    for label in SANDBOX_LABEL, POOL_LABEL:
        support.eventually(lambda label=label: not kube.get("pods", "-A", "-l", label)["items"])
    alice.apply(*(drive(f"d{number}") for number in range(AT_ONCE)), sandbox("first"))
    alice.ready("first")
    pod = alice.get("pod", alice.status("first")["podName"])
    alice("delete", "sandbox/first")
    support.assert_no_trace(pod)
    node = pod["spec"]["nodeName"]
    before = support.eventually(lambda: (found := belongings(node))["directories"] == "" and found)
    assert "/dev/fuse" not in before["descriptors"]

    for start in range(0, SANDBOXES, AT_ONCE):
        names = [f"s{number}" for number in range(start, min(start + AT_ONCE, SANDBOXES))]
        alice.apply(*(sandbox(name, mount(f"d{index}")) for index, name in enumerate(names)))
        alice.ready(*names)
        alice.sh(names[0], "date >>/workspace/log")
        assert start or belongings(node)["descriptors"].count("/dev/fuse") == 2 * len(names)
        alice("delete", "sandboxes", *names)

    assert kube.get("pods")["items"] == []
    support.eventually(lambda: belongings(node) == before, what=lambda: f"{belongings(node)} to be {before}")


def test_sandbox_that_opens_files_without_end_gets_an_error_and_its_neighbour_works(alice):
    alice.apply(drive(), sandbox("greedy", mount()), sandbox("neighbour"))
    alice.ready("greedy", "neighbour")

    with alice.running("greedy", "python", "-c", OPENER) as opener:
        assert opener.stdout.readline() == "Too many open files in system\n"
        assert alice.sh("neighbour", "echo works >/workspace/f; cat /workspace/f") == "works"

    support.eventually(lambda: alice.sh("greedy", "cat /workspace/f", check=False) == "")
