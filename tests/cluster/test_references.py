"""A fork or a snapshot holds what it named at the time, whatever happens to that name afterwards."""

import json

from cluster import support
from cluster.support import drive, eventually, manifest, mount, rules, sandbox, sandbox_snapshot, snapshot

RULES = rules(rw="/workspace/**", deny="/workspace/.env")


def test_a_deleted_sandbox_waits_for_its_snapshot_and_its_forks(alice):
    alice.apply(sandbox())
    alice.ready("s")
    alice.sh("s", "echo first >/tmp/f")

    for made in (
        sandbox_snapshot(),
        sandbox("a", source={"sandbox": "s"}),
        sandbox("b", source={"snapshot": "snap"}),
    ):
        alice.create(made)
    alice.delete("sandboxsnapshot/snap")
    alice.delete("sandbox/s")

    for name in "ab":
        alice.ready(name)
        assert alice.sh(name, "cat /tmp/f") == "first"
    eventually(lambda: not alice.find("sandbox/s") and not alice.find("sandboxsnapshot/snap"))


def test_another_sandbox_of_the_same_name_is_never_copied(alice):
    # One is made before its source, and one after. The source never runs.
    alice.apply(sandbox_snapshot("early"), sandbox(paused=True), sandbox_snapshot("late"))
    alice.apply(sandbox("fork", source={"sandbox": "s"}))
    copies = "sandboxsnapshot/early", "sandboxsnapshot/late", "sandbox/fork"
    for each in copies:
        alice.reason(each, "SourceNotReady")

    alice("delete", "sandbox/s")
    alice.apply(sandbox())
    alice.ready("s")

    for each in copies:
        assert "Sandbox s was deleted before" in alice.reason(each, "SourceDeleted")


def test_a_restore_waits_for_a_snapshot_from_before_it_and_keeps_its_own(alice):
    alice.apply(drive(), sandbox("s", mount()), sandbox_snapshot("old"))
    alice.ready("sandboxsnapshot/old")
    alice.sh("s", "touch /tmp/new")
    pod = alice.status()["podName"]

    alice.create(sandbox_snapshot("new"))
    alice.merge("sandbox/s", {"restore": {"snapshot": "old", "token": "1"}})
    alice.delete("sandboxsnapshot/old")

    alice.replaced("s", pod)
    assert alice.sh("s", "ls /tmp") == ""
    assert "its Drives stay as they are: d" in alice.sandgate("restore", "s", "new").stderr
    assert alice.sh("s", "ls /tmp") == "new"


def test_a_deleted_drive_waits_for_its_snapshot_and_its_forks(alice):
    for content in ("older", "newer"):
        alice("delete", "drive/d", "--ignore-not-found")
        alice.apply(drive())
        alice.ready("drive/d")
        alice.sandgate("drive", "cp", "-", "d:/f", stdin=content)

    for made in (snapshot(), drive("a", source={"drive": "d"}), drive("b", source={"snapshot": "snap"})):
        alice.create(made)
    alice.delete("drivesnapshot/snap")
    alice.delete("drive/d")
    alice.create(drive("c", source={"deleted": "d"}))

    for name in "abc":
        alice.ready(f"drive/{name}")
        assert alice.sandgate("drive", "cat", f"{name}:/f").stdout == "newer"
    eventually(lambda: not alice.find("drive/d") and not alice.find("drivesnapshot/snap"))


def test_a_drives_restore_asks_only_for_a_pause_and_keeps_its_snapshot(alice):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "echo old >/workspace/f")
    alice.apply(snapshot())
    alice.ready("drivesnapshot/snap")
    alice.sh("s", "echo new >/workspace/f")
    alice.merge("drive/d", {"restore": {"snapshot": "snap", "token": "1"}})

    said = alice.reason("drive/d", "DriveInUse")
    assert ("sandgate pause s" in said, "delete" in said) == (True, False)
    alice.delete("drivesnapshot/snap")
    assert "Drive d" in alice.reason("drivesnapshot/snap", "Deleting")
    alice.pause()
    alice.resume()

    assert alice.sh("s", "cat /workspace/f") == "old"
    eventually(lambda: not alice.find("drivesnapshot/snap"))


def test_a_fork_keeps_its_sources_path_rules_or_is_warned(alice, tmp_path):
    alice.apply(drive(), sandbox("s", mount(acls=RULES)), sandbox_snapshot())
    alice.ready("sandboxsnapshot/snap")
    alice.sandgate("drive", "cp", "-", "d:/.env", stdin="secret")
    alice.pause()

    alice.sandgate("fork", "s", "a", "--mount", "d:/workspace")
    assert alice.denied("a", "cat /workspace/.env")

    def warning(**source):
        bare = manifest("Sandbox", "x", {"source": source, "mounts": [mount()]})
        return alice.apply(bare, verb=("create", "--dry-run=server")).stderr

    assert "spec.mounts[0].acls: the source has path rules at /workspace" in warning(sandbox="s")
    alice("delete", "sandbox/s", "sandbox/a")
    assert "the source has path rules" in warning(snapshot="snap")
    (tmp_path / "open.yaml").write_text(json.dumps(rules(rw="/workspace/**")))
    for name, options, wanted in (("b", (), RULES), ("c", ("--acls", tmp_path / "open.yaml"), RULES[:1])):
        alice.sandgate("fork", "--snapshot", "snap", name, "--mount", "d:/workspace", "--no-wait", *options)
        assert alice.get(f"sandbox/{name}")["spec"]["mounts"] == [support.mount(acls=wanted)]
