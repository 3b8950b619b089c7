"""What an admin can find out afterwards, and while it happens."""

import itertools
import json

from cluster.support import drive, eventually, manifest, mount, rules, sandbox, snapshot


def records(user, *arguments):
    return list(map(json.loads, user.sandgate("audit", *arguments, "-o", "json").stdout.splitlines()))


def test_after_a_day_the_audit_log_alone_says_who_did_what(ada, alice, bob, tmp_path):
    guarded = rules(rw="/workspace/**", deny="/workspace/.env")
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/member").write_text("x")
    ada.apply(manifest("SandboxPolicy", "default", {"protectedLabels": ["team"]}))
    alice.apply(drive(), sandbox("s", mount(acls=guarded)))
    alice.ready("s", "drive/d")
    alice.sandgate("drive", "cp", "-", "d:/.env", stdin="KEY=1")
    alice.sandgate("run", "s", "sh", "-c", "echo a >notes; cat .env; exit 3", check=False)
    bob.sandgate("acl", "set", "s", "--clear")
    bob.sandgate("run", "s", "cat", ".env")
    bob.merge("sandbox/s", {"env": [{"name": "TOKEN", "value": "hunter2"}]})
    bob.sandgate("drive", "cat", "d:/.env")
    bob.sandgate("drive", "cp", str(tmp_path / "tree"), "d:/")
    bob.sandgate("drive", "cp", "d:/tree", str(tmp_path / "back"))
    bob.sandgate("drive", "mv", "d:/notes", "d:/moved")
    bob.sandgate("drive", "rm", "d:/moved")
    bob.sandgate("access", "private", "s", check=False)
    alice.sandgate("access", "invite", "s", "bob")
    alice.sandgate("snapshot", "s", "snap")
    bob.sandgate("fork", "s", "copy", "--no-wait")
    alice.sandgate("restore", "s", "snap")
    summary = alice.sandgate("audit", "s", "--summary").stdout
    condensed = json.loads(alice.sandgate("audit", "s", "--summary", "-o", "json").stdout)
    ada.sandgate("pause", "s")
    alice.sandgate("drive", "permit", "d", "sandgate.dev/owner=alice")
    bob.sandgate("drive", "cat", "d:/.env", check=False)
    alice.apply(snapshot())
    ada.patch("sandboxtemplate/t", "/spec/volumeMounts/0/acls", guarded)
    bob("delete", "sandbox/s", "sandbox/copy", "sandboxsnapshot/snap")
    ada("delete", "drivesnapshot/snap", "drive/d", "sandboxtemplate/t")

    everything, of_drive = records(ada), records(ada, "--drive", "d")

    def who(found, operation, *fields, verdict="allowed"):
        matching = (each for each in found if (each["operation"], each["verdict"]) == (operation, verdict))
        said = ((each["user"], *map(each.get, fields)) for each in matching if "user" in each)
        # After a conflict, the API server asks for admission again.
        return [each for each, _ in itertools.groupby(said)]

    assert [user for (user,) in who(everything, "run")] == ["alice", "bob"]
    edits = who(everything, "edit", "object", "fields", "were")
    assert [(user, name, *fields) for user, name, fields, _ in edits] == [
        ("bob", "sandbox/s", "mounts"),
        ("bob", "sandbox/s", "env"),
        ("alice", "sandbox/s", "access"),
        ("ada", "sandboxtemplate/t", "volumeMounts"),
    ]
    assert [each["mounts"][0].get("acls") for each in edits[0][2:]] == [None, guarded]
    assert "hunter2" not in json.dumps(everything)
    assert who(everything, "edit", "object", verdict="denied") == [("bob", "sandbox/s")]
    assert who(everything, "fork", "object", "from") == [("bob", "sandbox/copy", "sandbox/s")]
    assert who(everything, "restore", "snapshot") + who(everything, "pause") == [("alice", "snap"), ("ada",)]
    assert sorted(who(everything, "delete", "object")) == [
        ("ada", "drive/d"),
        ("ada", "drivesnapshot/snap"),
        ("ada", "sandboxtemplate/t"),
        ("bob", "sandbox/copy"),
        ("bob", "sandbox/s"),
        ("bob", "sandboxsnapshot/snap"),
    ]
    assert {("alice", "/.env"), ("bob", "/tree/member")} <= set(who(of_drive, "write", "path"))
    assert {("bob", "/.env"), ("bob", "/tree/member")} <= set(who(of_drive, "read", "path"))
    assert who(of_drive, "rename", "path", "target") == [("bob", "/notes", "/moved")]
    assert who(of_drive, "unlink", "path") == [("bob", "/moved")]
    assert {
        user for (user,) in who(of_drive, "read", verdict="denied") + who(of_drive, "stat", verdict="denied")
    } == {"bob"}
    assert [(user, *fields) for user, fields in who(of_drive, "edit", "fields")] == [("alice", "permissions")]
    assert {each.get("object") for each in records(bob)} <= {"sandbox/copy", None}

    assert [(each["user"], each["exitCode"]) for each in condensed["commands"]] == [("alice", 3), ("bob", 0)]
    assert "/workspace/notes" in condensed["filesChanged"]
    assert "/workspace/.env" in [each["path"] for each in condensed["denials"]]
    assert "Commands: 2" in summary


def test_top_measures_each_sandbox_and_adds_them_up_by_owner(ada, alice, bob):
    alice.apply(drive(quota="1Gi"), sandbox("busy", mount()), sandbox("asleep", paused=True))
    bob.apply(sandbox("quiet"))
    alice.sandgate("run", "busy", "sh", "-c", "head -c 3000000 /dev/urandom >f")
    alice.sandgate("run", "busy", "-d", "python", "-c", "a = b'x' * (80 << 20)\nwhile 1: pass")
    bob.ready("quiet")

    def measured():
        found = json.loads(ada.sandgate("top", "-o", "json").stdout)
        busy = next(each for each in found["sandboxes"] if each["name"] == "busy")
        return busy["memory"] > 80 << 20 and busy["drives"] >= 3_000_000 and busy["cpu"] and found

    found = eventually(measured)
    alice.delete("sandbox/busy")

    asleep, busy, quiet = found["sandboxes"]
    assert (asleep["cpu"], busy["cpu"] > quiet["cpu"], 0 < quiet["memory"] < 80 << 20) == (None, True, True)
    assert [
        (each["owner"], each["sandboxes"], each["running"], each["memory"]) for each in found["owners"]
    ] == [
        ("alice", 2, 1, busy["memory"]),
        ("bob", 1, 1, quiet["memory"]),
    ]
    assert found["storage"] == 1 << 30
