import contextlib
import json
import pathlib
import queue
import subprocess
import sys
import threading

from cluster import support
from cluster.support import rules, sandbox

BURST = 100_000


def guarded(name="s"):
    acls = rules(rw="/workspace/**", deny="/workspace/**/*.key")
    return sandbox(name, {"mountPoint": "/workspace", "acls": acls})


def denied_paths(records):
    return [each["path"] for each in records if each["verdict"] == "denied"]


def agent_log(node):
    (agent,) = support.own_pods("agent", node)
    lines = support.system("logs", agent["metadata"]["name"]).stdout.splitlines()
    return [json.loads(line) for line in lines if line.startswith("{")]


@contextlib.contextmanager
def following(user, *arguments):
    """Gives a function that waits for the next record."""
    program = pathlib.Path(sys.executable).with_name("sandgate")
    command = [program, "audit", "--follow", "-o", "json", *arguments, *user.command[1:]]
    lines = queue.Queue()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        reader = threading.Thread(target=lambda: list(map(lines.put, process.stdout)))
        reader.start()
        try:
            yield lambda: json.loads(lines.get(timeout=support.PATIENCE))
        finally:
            process.kill()
            reader.join()


def test_records_outlive_the_sandbox_for_its_owner_and_admins_alone(alice, bob, ada):
    alice.apply(guarded())
    alice.ready("s")
    item = alice.get("sandbox/s")
    node, name = item["status"]["nodeName"], "a\x1b[2J\n.key"
    assert bob.denied("s", f"cat '/workspace/{name}'")

    def whole_answer():
        # A replica that has yet to reach a new agent may lack the record, but must then say so.
        done = alice.sandgate("audit", "s", "--denied")
        return "not in the store yet" not in done.stderr and done

    for shown in (support.eventually(whole_answer).stdout, alice.sandgate("status", "s").stdout):
        assert r"/workspace/a\x1b[2J\n.key [sandbox: deny /workspace/**/*.key]" in shown
    assert "only its owner and admins" in bob.sandgate("status", "s").stdout
    assert "ask alice or an admin" in bob.refusal("get", "--raw", bob.audit_route("s"))
    assert bob.audit("-") == []
    assert "did you mean verdict?" in alice.refusal("get", "--raw", alice.audit_route("s", verdct="denied"))
    assert "NotFound" in alice.refusal("get", "--raw", alice.audit_route("never"))

    (event,) = support.eventually(lambda: bob.get("events", "--field-selector=reason=AccessDenied")["items"])
    assert (event["type"], event["involvedObject"]["name"]) == ("Warning", "s")
    assert "sandgate audit s" in event["message"]
    assert ".key" not in event["message"]
    logged = [each for each in agent_log(node) if each["namespace"] == alice.namespace]
    assert set(denied_paths(logged)) == {f"/workspace/{name}"}

    alice("delete", "sandbox/s")
    listing = f"ls {support.STATE}/audit"
    support.eventually(lambda: item["metadata"]["uid"] not in support.on_node(node, listing).stdout)
    assert "Forbidden" in bob.refusal("get", "--raw", bob.audit_route("s"))
    bob.apply(guarded())
    bob.ready("s")
    assert bob.denied("s", "cat /workspace/bobs.key")

    for asked in ("s", "-"):
        assert set(denied_paths(alice.audit(asked))) == {f"/workspace/{name}"}
        assert set(denied_paths(bob.audit(asked))) == {"/workspace/bobs.key"}
        assert set(denied_paths(ada.audit(asked))) == {f"/workspace/{name}", "/workspace/bobs.key"}


def test_follow_misses_nothing_across_an_outage_and_a_restart_of_the_operator(alice, bucket, only_on):
    only_on("node2")
    alice.apply(guarded())
    alice.ready("s")
    support.system("uncordon", "node1")
    alice.sh("s", "mkdir /workspace/0 /workspace/1")

    with following(alice, "s", "--operation=mkdir", "--tail=1") as record:
        assert record()["path"] == "/workspace/1"
        bucket.cut_off("node2")
        alice.sh("s", "mkdir /workspace/2")
        assert "node2 are not in the store yet" in alice.sandgate("audit", "s").stderr
        bucket.reconnect("node2")
        assert record()["path"] == "/workspace/2"

        support.system("delete", "pods", "-l", "app.kubernetes.io/component=operator")
        support.eventually(support.installation_is_up)
        support.eventually(lambda: alice.sh("s", "mkdir /workspace/3 && echo made", check=False) == "made")
        assert record()["path"] == "/workspace/3"


def test_a_burst_of_denials_is_all_counted_while_a_neighbour_works(ada, alice):
    ada.apply(support.template(pod=support.on("node1")))
    alice.apply(guarded("noisy"), guarded("quiet"))
    alice.ready("noisy", "quiet")
    script = f"""cd /workspace; i=0
        while [ $i -lt {BURST} ]; do i=$((i+1)); [ -e $i.key ]; done
        while [ $i -gt 0 ]; do i=$((i-1)); [ -e same.key ]; done; true"""
    command = [*alice.command, "exec", alice.status("noisy")["podName"], "--", "sh", "-c", script]

    with subprocess.Popen(command) as burst:
        support.eventually(lambda: alice.audit("noisy", verdict="denied", tail=1))
        assert alice.sh("quiet", "echo here >/workspace/f; cat /workspace/f") == "here"
        assert alice.audit("quiet", path="/workspace/f")
        assert burst.poll() is None
    assert burst.returncode == 0

    def count(records):
        return sum(each["count"] for each in records)

    support.eventually(lambda: count(alice.audit("noisy", path="/workspace/same.key")) >= BURST)
    assert count(alice.audit("noisy", verdict="denied")) == 2 * BURST
    logged = [each for each in agent_log("node1") if each["namespace"] == alice.namespace]
    assert count(logged) == 2 * BURST
    assert len(logged) < BURST / 10
    assert len(alice.get("events", "--field-selector=reason=AccessDenied")["items"]) == 1
