"""What depends on the node's kernel, cgroups or runtime."""

import socket
import urllib.parse

import pytest
from cluster import support, test_live_rules, test_outliving, test_pausing
from cluster.bucket.vm import node
from cluster.bucket.vm.node import NODE, out
from cluster.support import eventually, on_node


@pytest.fixture(params=["plain", "write-cache"])
def alice(kube, ada, request):
    ada.apply(node.template(write_cache=request.param == "write-cache"))
    return kube.as_("alice")


@pytest.fixture
def box(alice, client):
    return node.start(client)


@pytest.fixture
def pod(alice, box):
    return alice.get("pod", alice.status()["podName"])


def test_live_rules_bind_open_and_mapped_files(alice):
    test_live_rules.test_applied_rules_bind_open_files_and_mapped_pages(alice)


def test_a_checkpoint_has_what_was_stored_through_a_mapping(alice):
    test_pausing.test_a_checkpoint_has_what_was_stored_through_a_mapping(alice)


def test_lockdown_binds_one_workspace_and_its_commands(bucket, kube, ada, client):
    here = urllib.parse.urlsplit(bucket.variables["AWS_ENDPOINT_URL"]).hostname
    with socket.create_server((here, 0)) as allowed, socket.create_server((here, 0)) as other:
        ports = [each.getsockname()[1] for each in (allowed, other)]
        lockdown = {"egress": {"cidrs": [f"{here}/32"], "ports": ports[:1]}}
        kube.apply(support.secret("vault", "shared", value="top-secret"))
        ada.apply(node.template({"name": "dev", "lockdown": lockdown}, {"name": "free"}))
        box = node.start(client)
        tries = "".join(f"(: >/dev/tcp/{here}/{port}) 2>/dev/null; echo $?; " for port in ports)
        script = tries + "cat /run/sandbox/fs/secrets/shared/* 2>/dev/null || true"

        assert out(box, script).split() == ada.sh("s", f"bash -c '{script}'").split() == ["0", "1"]
        assert out(box.workspace("free"), script).split() == ["0", "0", "top-secret"]


def test_a_time_limit_ends_a_command_with_its_daemons(box):
    survivor = box.run("(setsid sleep 777 &); echo started")

    result = box.run("(setsid sleep 888 &); echo started; sleep 999", timeout=5)

    assert (survivor.exit_code, result.timed_out, result.stdout) == (0, True, "started\n")
    assert out(box, "pgrep -a '^sleep$' | grep -oE '[789]{3}$'") == "777"


def test_running_out_of_memory_ends_one_process(ada, client):
    ada.apply(node.template({"name": "dev", "command": ["sleep", "777"]} | node.MEMORY))
    box = node.start(client)
    pod, before = ada.get("pod", ada.status()["podName"]), out(box, "echo kept >~/f; pgrep -fx 'sleep 777'")
    # As the runtime does whenever it changes a container's resources.
    setting = f"/sys/fs/cgroup/*/*/*{pod['metadata']['uid'].replace('-', '_')}*/*/memory.oom.group"
    on_node(NODE, f"echo 1 | tee {setting}")
    eventually(lambda: set(on_node(NODE, f"cat {setting}").stdout.split()) == {"0"})

    assert box.run(node.HOG).exit_code == 137
    assert ada("exec", pod["metadata"]["name"], "--", *node.HOG, check=False).returncode == 137

    support.assert_same_pod(ada, pod)
    assert out(box, "cat ~/f; pgrep -fx 'sleep 777'").split() == ["kept", before]


def test_an_agent_that_is_out_of_memory_loses_one_worker(box, pod):
    agent, worker = support.process_of("agent", NODE), support.worker_of(pod)
    cgroup = f"/sys/fs/cgroup$(cut -d: -f3 /proc/{agent}/cgroup)"

    # The kernel's own choice of a victim in that cgroup, with no limit that the next worker would meet too.
    squeeze = f"c={cgroup}; echo $(( $(awk '/^anon / {{print $2}}' $c/memory.stat) - 500000 )) >$c/memory.max"
    on_node(NODE, f"{squeeze}; echo max >$c/memory.max")

    eventually(
        lambda: on_node(NODE, f"test -e /proc/{worker}", check=False).returncode,
        what=lambda: f"the end of {worker}. {on_node(NODE, 'dmesg | tail -30').stdout}",
        seconds=60,
    )
    assert support.process_of("agent", NODE) == agent


def test_a_pause_and_a_fork_keep_everything(box):
    out(box, "echo home >~/f; echo unbound >/data/f; echo drive >f; rm /home/dev/.profile")
    script = "cat ~/f /data/f; ls -A ~ | grep -c profile || true"

    box.pause()
    box.resume()
    fork = box.fork("fork", mounts={})

    assert out(box, f"{script}; cat f").split() == ["home", "unbound", "0", "drive"]
    assert out(fork, script).split() == ["home", "unbound", "0"]


def test_open_files_and_commands_outlive_the_agents_restart(alice, box, pod):
    command = box.start("until [ -e /tmp/go ]; do sleep 1; done; echo done")
    with alice.evaluator("s") as inside:
        test_outliving.delete("agent", NODE)

        assert inside("os.write(log, b'2'), uncached(gone)") == "(1, b'unlinked')"

    eventually(support.installation_is_up)
    support.assert_same_pod(alice, pod)
    assert out(box, "touch /tmp/go; cat log") == "12"
    assert command.wait().stdout == "done\n"


def test_a_workers_crash_loses_no_file(kernel, alice, box, pod):
    out(box, "echo home >~/f; echo unbound >/data/f")
    cached = alice.get("sandboxtemplate/t")["spec"]["writeCache"]
    with alice.evaluator("s") as inside:
        if kernel == "6.1" and cached:
            inside("os.fsync(log)")  # what is only in the cache goes with the connection
        test_outliving.kill(pod, "worker")

        if kernel == "6.1":
            status = alice.replaced("s", pod["metadata"]["name"])
            assert ("resend" in status["lastReplacement"], status["changesLost"]) == (True, cached)
        else:
            assert inside("uncached(gone)") == "b'unlinked'"
            support.assert_same_pod(alice, pod)

    assert out(box, "cat ~/f /data/f log").split() == ["home", "unbound", "1"]


def test_doctor_says_what_the_node_can_do(kernel, kube):
    said = [" ".join(line.split()) for line in kube.sandgate("doctor").stdout.splitlines() if NODE in line]

    def says(words):
        return any(words in line for line in said)

    assert says("FUSE, the firewall and egress rules work")
    assert says("cannot resend") == says("its kernel cannot do `hostUsers: false`") == (kernel == "6.1")
    assert says("pods can have `hostUsers: false`") == (kernel != "6.1")


def test_the_mount_tests_for_rules_pass():
    tests = (
        "tests/agent/fuse/test_rule_changes.py tests/agent/vfs/test_rules.py tests/agent/vfs/test_audit.py"
    )

    said = on_node(NODE, f"cd /opt/tests; CI=true python3 -m pytest -q -n2 {tests}", timeout=1500).stdout

    assert " passed" in said
    assert "skipped" not in said
