"""Snapshots, forks, restores, the trash and checks, by manifest and by command."""

import json

from cluster import support
from cluster.support import drive, mount, sandbox, snapshot

TEAM = {"team": "a"}
PROTECTED = {"permissions": [{"labels": TEAM}]}


def enter(kube, script, name="d"):
    """Run a script in a Sandbox of its own, which is gone afterwards."""
    kube.apply(sandbox("visit", mount(name), labels=TEAM))
    kube.ready("visit")
    said = kube.sh("visit", f"cd /workspace; {script}")
    kube("delete", "sandbox/visit")
    alone = kube.until(f"drive/{name}", lambda item: "writer" not in item["status"])
    assert alone["status"]["unpublishedBytes"] == 0
    return said


def refused(kube, *arguments):
    done = kube.sandgate("drive", *arguments, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    return done.stderr


def test_snapshot_and_fork_of_a_drive_in_use_hold_its_last_write_and_copy_nothing(alice, bucket):
    alice.apply(drive(), sandbox("s", mount()))
    alice.ready("s")
    alice.sh("s", "head -c 5M /dev/urandom >/workspace/big; echo one >/workspace/f")
    assert alice.sandgate("drive", "snapshot", "d", "snap").stdout == "drivesnapshot/snap taken (5.0 MiB)\n"
    alice.sh("s", "echo two >/workspace/f")
    alice.apply(drive("live", source={"drive": "d"}))
    alice.ready("drive/live")
    packs = bucket.keys(f"namespaces/{alice.namespace}/packs")

    made = json.loads(alice.sandgate("drive", "fork", "--snapshot", "snap", "old", "-o", "json").stdout)

    assert made["spec"]["source"] == {"snapshot": "snap"}
    assert bucket.keys(f"namespaces/{alice.namespace}/packs") == packs
    alice("delete", "drivesnapshot/snap")
    assert enter(alice, "cat f; echo three >f", "old") == "one"
    assert enter(alice, "cat f", "live") == alice.sh("s", "cat /workspace/f") == "two"
    alice.sandgate("drive", "snapshot", "old", "snap")
    assert alice.get("drivesnapshot/snap")["spec"]["drive"] == "old"


def test_restore_waits_for_the_writer_keeps_the_present_state_and_happens_once(alice):
    alice.apply(drive(), sandbox("s", mount()), sandbox("reader", mount(at="/data")))
    alice.ready("s", "reader")
    alice.sh("s", "echo good >/workspace/f")
    alice.sandgate("drive", "snapshot", "d", "snap")
    alice.sh("s", "echo bad >/workspace/f")
    assert "Sandbox s is writing" in refused(alice, "restore", "d", "snap")

    assert "Warning: spec.restore" in alice.apply(drive(restore={"snapshot": "snap", "token": "1"})).stderr
    assert "sandgate pause s" in alice.reason("drive/d", "DriveInUse")
    alice.apply(sandbox("next", mount()))
    alice("delete", "sandbox/s")

    alice.ready("next")
    assert alice.sh("next", "cat /workspace/f") == "good"
    support.eventually(lambda: alice.sh("reader", "cat /data/f") == "good")
    alice.sh("next", "echo newer >/workspace/f")
    alice("delete", "sandbox/next")
    alice.apply(drive(quota="1Gi", restore={"snapshot": "snap", "token": "1"}))
    assert enter(alice, "cat f") == "newer"

    kept = alice.get("drive/d")["status"]["beforeRestore"]
    assert "it was kept as drivesnapshot/" in alice.sandgate("drive", "restore", "d", kept).stdout
    assert enter(alice, "cat f") == "bad"


def test_restore_takes_only_the_drives_own_snapshots(alice):
    alice.apply(drive(), drive("other"), snapshot())
    alice.ready("drivesnapshot/snap")
    assert "that is a snapshot of Drive d" in refused(alice, "restore", "other", "snap")
    alice("delete", "drive/d")
    alice.apply(drive())

    assert "Cannot restore" in refused(alice, "restore", "d", "snap")

    alice.ready("drive/d")


def test_undeleted_drive_has_its_data_owner_and_permissions(alice, bob, ada):
    alice.apply(drive(**PROTECTED))
    enter(alice, "echo precious >f")
    alice("delete", "drive/d")
    bob.apply(drive())
    assert enter(bob, "ls") == ""

    assert "give a new name" in refused(alice, "undelete", "d")
    assert "only alice or an admin" in refused(bob, "undelete", "d", "stolen")
    assert "not in the trash" in refused(alice, "undelete", "never")
    bob("delete", "drive/d")
    ada.sandgate("drive", "undelete", "d", "--deletion", "2")

    assert [item["metadata"]["name"] for item in ada.get("drives")["items"]] == ["d"]
    spec = ada.get("drive/d")["spec"]
    assert (spec["owner"], spec["permissions"][0]["labels"]) == ("alice", TEAM)
    assert enter(alice, "cat f") == "precious"


def test_snapshots_and_forks_are_no_way_around_permissions(alice, bob, ada):
    # Asked for before there is anything to check them against.
    bob.apply(snapshot("early", of="later"), drive("early", source={"drive": "later"}, permissions=[]))
    alice.apply(drive(), snapshot(), drive("later", **PROTECTED))
    alice.ready("drivesnapshot/snap")
    alice.apply(drive(**PROTECTED))
    alice.until("drivesnapshot/snap", lambda item: item["status"]["protected"])

    for name in ("drivesnapshot/early", "drive/early"):
        assert "only alice or an admin" in bob.reason(name, "SourceDenied")
    for attempt in [
        (snapshot("mine"),),
        (drive("mine", source={"drive": "d"}),),
        (drive("mine", source={"snapshot": "snap"}),),
        (drive(restore={"snapshot": "snap", "token": "1"}, **PROTECTED),),
        ("delete", "drivesnapshot/snap"),
    ]:
        assert "only alice or an admin" in bob.refusal(*attempt)
    alice("delete", "drive/d")
    assert "only alice or an admin" in refused(bob, "fork", "--snapshot", "snap", "mine")

    fork = drive("fork", source={"snapshot": "snap"})
    ada.apply(fork, verb=("create",))
    ada.ready("drive/fork")
    ada.apply(fork, verb=("replace",))
    spec = ada.get("drive/fork")["spec"]
    assert (spec["owner"], spec["permissions"][0]["labels"]) == ("alice", TEAM)


def test_fork_that_waits_for_its_source_cannot_be_taken_over(alice, bob):
    alice.apply(drive("fork", source={"drive": "d"}))
    alice.reason("drive/fork", "SourceNotFound")

    assert "only alice or an admin" in bob.refusal(drive("fork", source={"drive": "d"}, permissions=[]))
    assert "spec.source: cannot change" in alice.refusal(drive("fork", source={"drive": "e"}))

    alice.apply(drive(**PROTECTED))
    alice.ready("drive/fork")


def test_damage_in_the_store_is_found_reported_and_never_read(ada, alice, bucket):
    ada.apply(support.template(pod=support.on("node2")))
    alice.apply(drive())
    enter(alice, "head -c 2M /dev/urandom >big")
    assert alice.sandgate("drive", "verify", "d").stdout == "drive/d is sound: 1 files, 2.0 MiB\n"
    packs = bucket.objects.list(f"namespaces/{alice.namespace}/packs").collect()
    key = max(packs, key=lambda each: each["size"])["path"]
    content = bytearray(bucket.objects.get(key).bytes())
    content[1000] ^= 1
    bucket.objects.put(key, bytes(content))

    ada.apply(support.template(pod=support.on("node1")))
    alice.apply(sandbox("s", mount()))
    alice.ready("s")

    assert alice.denied("s", "cat /workspace/big >/dev/null", "Input/output error")
    alice.reason("drive/d", "DriveFault")
    verdict = alice.sandgate("drive", "verify", "d", check=False)
    assert verdict.returncode == 1
    assert "/big" in verdict.stdout


def test_collection_runs_on_schedule_and_empties_the_trash(alice, bucket, reinstall):
    alice.apply(drive(), drive("kept"))
    enter(alice, "echo kept >f", "kept")
    alice("delete", "drive/d")
    trash = f"namespaces/{alice.namespace}/trash"
    assert bucket.keys(trash)

    reinstall(**{"store.collectEvery": "2s", "store.keepDeleted": "1s"})

    support.eventually(lambda: not bucket.keys(trash))
    assert support.system.get("configmap/sandgate-collection")["data"]["faults"] == ""
    support.eventually(
        lambda: support.system.get("configmap/sandgate-collection")["data"].get("repacking") == "on"
    )
    assert "is sound: 1 files" in alice.sandgate("drive", "verify", "kept").stdout


def test_wrong_store_is_explained_and_makes_no_empty_drive(alice, bucket, reinstall):
    alice.apply(drive())
    enter(alice, "echo kept >f")

    reinstall(**{"store.env": {"AWS_SECRET_ACCESS_KEY": "wrong"}})
    alice.apply(drive("new"))
    support.eventually(lambda: "credentials" in alice.reason("drive/new", "StoreUnavailable"))
    reinstall(**{"store.url": f"s3://sandgate/{bucket.prefix}/elsewhere"})
    assert f"was in s3://sandgate/{bucket.prefix}," in alice.reason("drive/d", "DataMissing")

    reinstall()
    assert enter(alice, "cat f") == "kept"
