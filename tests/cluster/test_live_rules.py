import subprocess

import pytest
from cluster import support
from cluster.support import drive, mount, rules, sandbox, template

HOLDER = """
import mmap, os, sys
file = os.open("/workspace/secret", os.O_RDWR)
mapped = mmap.mmap(file, 0)
mapped[:3] = b"old"
print(os.pread(file, 9, 0).decode(), flush=True)
input()
for call, *arguments in [(os.pread, file, 9, 0), (os.stat, "/workspace/secret"), (os.write, file, b"x")]:
    try:
        print(call(*arguments))
    except OSError as error:
        print(error.strerror)
sys.stdout.flush()
print(mapped[:3])
"""


def test_applied_rules_bind_open_files_and_mapped_pages(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "printf ...secret >/workspace/secret")
    command = [*alice.command, "exec", "-i", alice.status()["podName"], "--", "python", "-c", HOLDER]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        assert holder.stdout.readline() == "oldsecret\n"

        alice.set_rules("s", rules(rw="/workspace/**", deny="/workspace/secret"))

        assert holder.communicate("\n", timeout=60)[0].splitlines() == ["Permission denied"] * 3
        assert holder.returncode == 128 + 7  # SIGBUS, from the mapping
    alice.set_rules("s", rules(rw="/workspace/**"))
    assert alice.sh("s", "cat /workspace/secret") == "oldsecret"


def test_rules_change_under_a_busy_sandbox_without_failing_its_calls(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    round_ = "cp -r /usr/lib/python3.11/json j; cat j/*.py >/dev/null; rm -r j"
    work = f"cd /workspace; while [ ! -e /tmp/stop ]; do {round_}; done"
    alice.sh("s", f"(sh -ec '{work}'; echo $? >/tmp/status) >/tmp/log 2>&1 &")

    for number in range(6):
        alice.set_rules("s", rules(rw="/workspace/**", deny=f"/workspace/{number}"))
        assert alice.denied("s", f"touch /workspace/{number}")

    assert (
        alice.sh(
            "s", "touch /tmp/stop; until [ -s /tmp/status ]; do sleep .1; done; cat /tmp/log /tmp/status"
        )
        == "0"
    )


def test_strictest_layer_wins_for_root_too_and_an_invalid_edit_changes_nothing(organisation):
    kube = organisation(security="baseline")
    declared = [
        {"name": "w", "mountPath": "/workspace", "acls": rules(rw="/workspace/**", ro="/workspace/a")}
    ]
    own = rules(rw=["/workspace/**", "/workspace/a"], deny="/workspace/b")
    kube.apply(template(workspaces=[{"name": "dev", "runAsUser": 0}], volumeMounts=declared))
    kube.apply(drive(), sandbox("s", mount(acls=own)))
    kube.ready("s")

    kube.refusal(sandbox("s", mount(acls=rules(rw="**"))))

    assert kube.sh("s", "touch /workspace/c; id -u") == "0"
    assert kube.denied("s", "touch /workspace/a")
    assert kube.denied("s", "touch /workspace/b")
    assert kube.denied("s", "touch /run/sandbox/identity/token", "Read-only")


def test_audit_records_say_who_did_what_and_outlive_the_sandbox(alice, bob):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "echo 1 >/workspace/.env")
    alice.set_rules("s", rules(rw="/workspace/**", deny="/workspace/**/.env"))
    assert bob.denied("s", "cat /workspace/.env")
    item = alice.get("sandbox/s")
    bob(
        "get",
        "--raw",
        f"/api/v1/namespaces/{bob.namespace}/pods/http:{item['status']['podName']}:1/proxy/",
        check=False,
    )
    alice("delete", "sandbox/s")

    records = alice.audit(item)

    def find(**fields):
        return next(each for each in records if fields.items() <= each.items())

    denial = find(path="/workspace/.env", verdict="denied")
    assert (denial["rule"], denial["uid"], denial["command"]) == ("/workspace/**/.env", 1000, "cat")
    assert (denial["namespace"], denial["sandbox"]) == (alice.namespace, "s")
    assert find(path="/workspace/.env", operation="create")["verdict"] == "allowed"
    assert any(each["operation"] == "rules" and each["layers"] for each in records)
    assert (
        find(user="bob", operation="exec")["verdict"]
        == find(user="bob", operation="proxy")["verdict"]
        == "allowed"
    )


def test_rules_are_not_reported_applied_while_the_worker_cannot_take_them(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    node = alice.status()["nodeName"]
    worker = support.worker_of(alice.get("pod", alice.status()["podName"]))

    support.on_node(node, f"kill -STOP {worker}")
    try:
        alice.patch("sandbox/s", "/spec/mounts/0/acls", [])
        alice.reason("s", "RulesPending", of="RulesApplied")
        assert alice(
            "wait", "sandbox/s", "--for=condition=RulesApplied", "--timeout=2s", check=False
        ).returncode
    finally:
        support.on_node(node, f"kill -CONT {worker}")

    alice.reason("s", "Applied", of="RulesApplied")
    assert alice.denied("s", "touch /workspace/f")


WATCHER = """
import ctypes, os
libc = ctypes.CDLL(None)
fd = libc.inotify_init()
libc.inotify_add_watch(fd, b"/workspace", 0xC2)
while True:
    print(flush=True)
    input()
    print(os.read(fd, 4096)[16:].split(b"\\0")[0].decode(), open("/workspace/a").read().strip(), end="")
"""


@pytest.mark.parametrize("cached", [False, True])
def test_a_watcher_hears_of_the_file_api_and_of_an_undo_and_df_tells_drives_apart(
    ada, alice, tmp_path, cached
):
    paths = [{"name": name, "mountPath": f"/{name}"} for name in ("workspace", "data")]
    ada.apply(template(volumeMounts=paths, writeCache=cached))
    alice.apply(drive(quota="1Gi"), drive("e", quota="2Gi"))
    alice.apply(sandbox("s", mount(), mount("e", "/data"), template="t"))
    alice.ready("s")
    assert alice.sh("s", "df -h --output=size,target /workspace /data | tail -2").split() == [
        "1.0G",
        "/workspace",
        "2.0G",
        "/data",
    ]
    alice.sh("s", "echo old >/workspace/a")
    alice.sandgate("mark", "s")
    (tmp_path / "a").write_text("newer")
    command = [
        *alice.command,
        "exec",
        "-i",
        alice.status()["podName"],
        "--",
        "timeout",
        "100",
        "python",
        "-c",
        WATCHER,
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as watcher:
        assert watcher.stdout.readline() == "\n"
        for change, heard in ((("drive", "cp", tmp_path / "a", "d:/a"), "newer"), (("undo", "s"), "old")):
            alice.sandgate(*change)
            print(file=watcher.stdin, flush=True)
            assert watcher.stdout.readline() == f"a {heard}\n"
