"""A mount outlives its worker, its agent and its keeper. Where it cannot, the pod is replaced."""

import contextlib
import subprocess

import pytest
from cluster import support
from cluster.support import STATE, assert_same_pod, drive, mount, rules, sandbox, system

pytestmark = pytest.mark.exclusive

SECRET = "/run/sandbox/fs/secrets/shared/vault"


@pytest.fixture
def pod(kube, alice):
    kube.apply(support.secret("vault", "shared", value="top-secret"))
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    yield alice.get("pod", alice.status()["podName"])
    support.eventually(support.installation_is_up)


@pytest.fixture
def inside(alice, pod):
    with alice.evaluator("s") as evaluate:
        yield evaluate


def node_of(pod):
    return pod["spec"]["nodeName"]


def kill(pod, *components):
    victims = [
        support.worker_of(pod) if each == "worker" else support.process_of(each, node_of(pod))
        for each in components
    ]
    gone = f"for pid in {' '.join(victims)}; do while [ -e /proc/$pid/fd/0 ]; do sleep .05; done; done"
    support.on_node(node_of(pod), f"kill -STOP {' '.join(victims)}; kill -KILL {' '.join(victims)}; {gone}")


def delete(component, node):
    (old,) = support.own_pods(component, node)
    system("delete", "pod", old["metadata"]["name"])


def until_kept():
    def kept():
        said = system("get", "--raw", "/apis/data.sandgate.dev/v1alpha1/agents", check=False).stdout
        return said.count('"keeper": true') == said.count('"connected": true') == 2

    support.eventually(lambda: support.installation_is_up() and kept(), what="both keepers")


@contextlib.contextmanager
def agent_away(node):
    """The next agent waits for the state directory's lock, which is taken as the last one lets go."""
    hold = ["flock", f"{STATE}/agent.lock", "sh", "-c", "echo held; cat"]
    command = [support.ROOT / "dev/node.sh", "exec", node, *hold]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        delete("agent", node)
        assert holder.stdout.readline() == "held\n"
        yield


def test_open_files_outlive_each_process_in_turn(alice, pod, inside):
    inside(f"(secret := os.open({SECRET!r}, os.O_RDONLY))")

    for victim in ("worker", "keeper", "agent"):
        kill(pod, victim)
        assert (
            inside("os.write(log, b'2'), uncached(gone), uncached(secret)")
            == "(1, b'unlinked', b'top-secret')"
        )
        until_kept()

    assert_same_pod(alice, pod)
    assert alice.sh("s", "cat /workspace/log") == "1222"


def test_next_agent_knows_who_was_inside_and_what_was_written_and_which_pods_are_idle(
    kube, ada, alice, bob, pod
):
    ada.apply(support.template("pooled", pool={"minIdle": 1}))
    kube.reason("sandboxtemplate/pooled", "Full", of="PoolFull")
    (idle,) = kube.get("pods", "-l", "sandgate.dev/pool")["items"]
    bob.sh("s", "echo root >/tmp/f")
    alice.sandgate("secret", "set", "key", stdin="k")

    delete("agent", node_of(pod))
    until_kept()

    alice.sandgate("access", "private", "s")
    assert (
        "bob"
        in alice.until("sandbox/s", lambda item: item["status"].get("secretsWithheld"))["status"][
            "secretsWithheld"
        ]
    )
    assert_same_pod(alice, pod)
    kube.reason("sandboxtemplate/pooled", "Full", of="PoolFull")
    alice.apply(sandbox("warm", template="pooled"))
    alice.ready("warm")
    assert alice.status("warm")["podName"] == idle["metadata"]["name"]
    alice.pause()
    alice.resume()
    assert alice.sh("s", "cat /tmp/f") == "root"


def test_what_is_taken_away_while_the_agent_is_down_binds_when_it_is_back(kube, alice, pod, inside):
    inside(f"(secret := os.open({SECRET!r}, os.O_RDONLY))")
    cached = ["os.pread(log, 9, 0)", "os.stat('/workspace/log').st_size", "os.pread(secret, 99, 0)"]
    assert list(map(inside, cached)) == ["b'1'", "1", "b'top-secret'"]

    with agent_away(node_of(pod)):
        alice.patch("sandbox/s", "/spec/mounts/0/acls", rules(rw="/workspace/**", deny="/workspace/log"))
        kube("delete", "secret/vault")
        alice.reason("s", "RulesPending", of="RulesApplied")
        assert alice(
            "wait", "sandbox/s", "--for=condition=RulesApplied", "--timeout=2s", check=False
        ).returncode

    alice.reason("s", "Applied", of="RulesApplied")
    assert list(map(inside, cached)) == ["Permission denied", "Permission denied", "Stale file handle"]
    assert_same_pod(alice, pod)


def test_sandbox_that_is_deleted_while_the_agent_is_down_loses_nothing(alice, pod):
    alice.sh("s", "echo acknowledged >/workspace/f")

    with agent_away(node_of(pod)):
        alice("delete", "sandbox/s", "--wait=false")
        alice.apply(sandbox("next", mount()), sandbox("early"))
        alice.reason("next", "DriveInUse")

    alice.ready("next", "early")
    assert alice.sh("next", "cat /workspace/f") == "acknowledged"
    support.assert_no_trace(pod)


def test_with_both_holders_gone_the_pod_is_replaced_and_its_journal_recovered(kube, alice, pod):
    alice.sh("s", "echo acknowledged >/workspace/f")
    kube.apply(support.template("cached", writeCache=True, pod=support.on(node_of(pod))))
    alice.apply(sandbox("c", template="cached"))
    alice.ready("c")
    cached = alice.status("c")["podName"]

    kill(pod, "agent", "keeper")

    said = alice.replaced("s", pod["metadata"]["name"])["lastReplacement"]
    assert ("agent and its keeper" in said, "unless fsynced" in said) == (True, False)
    status = alice.replaced("c", cached)
    assert ("unless fsynced" in status["lastReplacement"], status["changesLost"]) == (True, True)
    assert alice.sh("s", "cat /workspace/f") == "acknowledged"
    support.assert_no_trace(pod)


def test_kernel_that_cannot_resend_survives_an_upgrade_and_not_a_crash(alice, pod, inside):
    try:
        support.install(**{"agent.resendRequests": False})
        assert inside("os.write(log, b'2'), uncached(gone)") == "(1, b'unlinked')"
        assert_same_pod(alice, pod)

        alice.sh("s", "echo home >~/f; echo unbound >/data/f")
        kill(pod, "worker")

        status = alice.replaced("s", pod["metadata"]["name"])
        assert ("resend" in status["lastReplacement"], status["changesLost"]) == (True, False)
        assert alice.sh("s", "cat ~/f /data/f /workspace/log").split() == ["home", "unbound", "12"]
        support.assert_no_trace(pod)
    finally:
        support.install()
