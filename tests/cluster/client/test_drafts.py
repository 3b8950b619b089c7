"""Drafts and merges, through the client, the command and kubectl."""

import concurrent.futures
import json
import re
import uuid

import pytest
from cluster import support

import sandgate
from sandgate import drafts, stamps

# Reads the files in a circle. Once one has the new text, none may have the old.
WATCHER = """
import pathlib, sys
seen = new = 0
print("ready", flush=True)
while new < 200:
    for number in range(20):
        now = int(pathlib.Path(f"{sys.argv[1]}/parts/{number}").read_text())
        assert now >= seen, "half a merge"
        seen, new = now, new + now
"""


@pytest.fixture(scope="module")
def alice(connect):
    return connect()


@pytest.fixture
def drive(alice):
    return alice.drives.create(f"d-{uuid.uuid4().hex[:8]}")


def merge(name, source, into, **more):
    return support.manifest("DriveMerge", name, {"from": source, "into": into, **more})


def kinds(changes):
    return [f"{each.kind} {each.path}" for each in changes]


def refused(match, work, *arguments, **options):
    with pytest.raises((sandgate.Error, OSError), match=match):
        work(*arguments, **options)


@pytest.mark.long
def test_ten_sandboxes_draft_beside_the_writer_and_two_are_merged(alice, drive, team):
    paths = [
        {"name": "w", "mountPath": "/workspace"},
        {"name": "r", "mountPath": "/mirror", "readOnly": True},
    ]
    team.as_("ada").apply(support.template("pooled", volumeMounts=paths, pool={"minIdle": 10}))
    team.as_("ada").apply(support.template("plain", volumeMounts=paths))
    command = team.as_("alice").sandgate
    writer = alice.sandboxes.create(template="plain", mounts={"/workspace": drive})
    reader = alice.sandboxes.create(template="plain", mounts={"/mirror": drive})
    team.until("sandboxtemplate/pooled", lambda item: item["status"].get("idle") == 10)
    writer.run("mkdir parts; for n in $(seq 0 19); do echo 0 >parts/$n; done; echo base >shared", check=True)

    def work(number):
        box = alice.sandboxes.create(template="pooled", mounts={"/workspace": drive}, draft=True)
        script = ["for n in parts/*; do echo 1 >$n; done; echo zero >shared", "echo one >own"]
        box.run(script[number] if number < 2 else f"echo {number} | tee shared extra", check=True)
        return box

    with concurrent.futures.ThreadPoolExecutor(10) as pool:
        boxes = list(pool.map(work, range(10)))
    team.as_("ada").merge("sandboxtemplate/pooled", {"pool": {"minIdle": 0}})
    assert all(each.document["status"]["warm"] for each in boxes)
    assert writer.run("cat shared; ls; echo mine >later").stdout.split() == ["base", "parts", "shared"]
    diffs = [alice.drives.diff(each.draft) for each in boxes]
    assert [len(each.changes) for each in diffs] == [21, 1, *[2] * 8]
    assert len({each.id for each in diffs}) == 10
    assert "-2\n+3\n" in command("drive", "diff", boxes[2].draft, boxes[3].draft).stdout

    support.eventually(lambda: reader.run("cat /mirror/later").ok)
    watchers = [
        box.start(["python3", "-c", WATCHER, at]) for box, at in ((writer, "/workspace"), (reader, "/mirror"))
    ]
    for each in watchers:
        next(iter(each.output()))
    first = drive.merge(boxes[0].draft, expect=diffs[0].id)
    assert [(each.exit_code, each.stderr) for each in (watcher.wait() for watcher in watchers)] == [
        (0, "")
    ] * 2
    assert "1 added" in command("drive", "merge", boxes[1].draft, drive.name).stdout
    third = command("drive", "merge", boxes[2].draft, drive.name, check=False)

    assert (third.returncode, third.stdout) == (1, "conflict  /shared\n")
    assert "--prefer" in third.stderr
    assert writer.run("cat shared own later; ls").stdout.split() == [
        "zero",
        "one",
        "mine",
        "later",
        "own",
        "parts",
        "shared",
    ]
    team.ready(f"drivesnapshot/{first.snapshot}")
    assert len(alice.drives.diff(first.snapshot).changes) == 22
    records = [each.document for each in drive.audit(operation=["merge", "result"])]
    assert [(each["user"], each["from"]) for each in records[::2]] == [
        ("alice", box.draft) for box in boxes[:3]
    ]
    assert [(each["changes"], each.get("conflicts")) for each in records[1::2]] == [
        (21, None),
        (1, None),
        (0, 1),
    ]
    assert boxes[0].draft in command("audit", "--drive", drive.name).stdout
    assert [each.user for each in writer.audit(operation="merge")] == ["alice"] * 3

    for each in (*boxes, writer, reader):
        each.delete(wait=False)
    support.eventually(lambda: not any(team.exists(f"drive/{each.draft}") for each in boxes[:2]))
    team.until(
        f"drive/{boxes[2].draft}",
        lambda item: "deletesAt" in item["status"]["draft"] and "writer" not in item["status"],
    )
    writer.delete()
    drive.merge(boxes[2].draft, prefer="from")
    assert drive.read_text("/shared") == "2\n"
    support.eventually(lambda: not team.exists(f"drive/{boxes[2].draft}"))


def test_a_draft_is_no_way_round_a_grant_a_scope_or_a_sharing_mode(alice, connect, drive, team):
    for path in ("/reports/q1", "/secret"):
        drive.write(path, "old")
    drive.set_permissions(
        [{"labels": {"team": "readers"}, "mode": "read", "path": "/reports"}, {"labels": {"team": "all"}}]
    )
    bob, carol, readers = connect("bob"), connect("carol"), {"team": "readers"}
    box = bob.sandboxes.create(mounts={"/workspace": drive}, labels=readers, draft=True, access="Private")
    assert box.run("echo new >q1; ls", check=True).stdout == "q1\n"
    name, kube = box.draft, team.as_("bob")
    draft = bob.drives.get(name).with_labels(readers)

    assert (draft.read_text("/q1"), kinds(draft.changes())) == ("new\n", ["modified /q1"])
    for owner_or_wider in (alice.drives.get(name), draft.with_labels({"team": "all"})):
        assert [each.name for each in owner_or_wider.list()] == ["q1"]
        assert kinds(owner_or_wider.changes()) == ["modified /reports/q1"]
    refused("no permission", bob.drives.get(name).read, "/q1")
    refused("only Sandbox", draft.write, "/q1", "x")
    refused("only Sandbox", alice.drives.get(name).merge, drive)
    refused("may only read", bob.drives.get(drive.name).with_labels(readers).merge, name)
    for outsider in (carol, connect("ada")):
        refused("it is Private", outsider.drives.get(name).with_labels(readers).read, "/q1")
        refused("it is Private", outsider.drives.get(drive.name).with_labels({"team": "all"}).merge, name)
    refused("cannot be forked", draft.fork, "copy")
    refused("cannot be forked", draft.snapshot)
    refused("this is a draft", draft.set_permissions, None)
    refused("only its own Sandbox", bob.sandboxes.create, mounts={"/workspace": name}, labels=readers)
    refused("only bob or an admin", carol.drives.get(name).delete)
    assert "only Sandgate sets it" in kube.refusal(
        "annotate", "--overwrite", "drive", name, f"{stamps.DRAFT}={{}}"
    )
    assert "only `acls` can change" in kube.refusal(
        "patch",
        "sandbox",
        box.name,
        "--type=json",
        "-p",
        '[{"op": "remove", "path": "/spec/mounts/0/draft"}]',
    )
    assert drive.read_text("/reports/q1") == "old"

    box.pause()
    box.resume()
    assert (box.draft, box.run("cat q1").stdout) == (name, "new\n")
    box.invite("carol")
    carols = carol.drives.get(name).with_labels(readers)
    assert carols.read_text("/q1") == "new\n"
    reviewed = alice.drives.diff(name)
    box.run("echo sneaky >q1")
    refused("not those that were reviewed", drive.merge, name, expect=reviewed.id)
    box.access("Private")
    box.delete()
    refused("it is Private", carols.read, "/q1")
    assert draft.read_text("/q1") == "sneaky\n"

    # As if its seven days were up.
    stamp = json.loads(team.get("drive", name)["metadata"]["annotations"][stamps.DRAFT])
    stamp["ended"] -= drafts.LIFETIME_SECONDS
    operator = team.as_("system:serviceaccount:sandgate-system:sandgate-operator")
    operator("annotate", "--overwrite", "drive", name, f"{stamps.DRAFT}={json.dumps(stamp)}")
    support.eventually(lambda: not team.exists(f"drive/{name}"))
    refused("not in the trash", alice.drives.undelete, name)


def test_a_drivemerge_is_done_once_and_as_its_creator(alice, drive, team):
    drive.write("/a", "base")
    fork, kube = drive.fork(f"{drive.name}-fork"), team.as_("alice")
    for path in ("/a", "/b", "/c"):
        fork.write(path, "fork")
    drive.write("/a", "own")
    reviewed = re.match(r"# ID: (\w+)", kube.sandgate("drive", "diff", fork.name).stdout)[1]

    kube.apply(merge("clash", fork.name, drive.name), merge("stale", fork.name, drive.name, expect="0" * 32))
    assert "--dry-run" in kube.reason("drivemerge/clash", "MergeConflict")
    kube.reason("drivemerge/stale", "NotAsReviewed", of="Stalled")
    assert kube.get("drivemerge/clash")["status"]["conflicts"] == ["/a"]
    assert "cannot change" in team.as_("bob").refusal(merge("clash", fork.name, drive.name, prefer="from"))
    assert "spec.only" in kube.refusal(merge("blank", fork.name, drive.name, only=[]))

    drive.set_permissions([{"labels": {"team": "a"}}])
    team.as_("bob").apply(
        merge("denied", fork.name, drive.name, prefer="from"),
        merge("quiet", fork.name, drive.name, labels={"team": "a"}),
    )
    assert "no permission" in kube.reason("drivemerge/denied", "SourceDenied")
    kube.reason("drivemerge/quiet", "MergeConflict")
    assert "conflicts" not in kube.get("drivemerge/quiet")["status"]
    kube("delete", "drivemerge/denied")

    kube.apply(merge("done", fork.name, drive.name, prefer="into", exclude=["c"], expect=reviewed))
    kube.ready("drivemerge/done")
    status = kube.get("drivemerge/done")["status"]
    assert ([drive.read_text(each.path) for each in drive.list()], status["changes"]) == (["own", "fork"], 1)
    assert kinds(fork.changes()) == ["added /c"]
    kube.ready(f"drivesnapshot/{status['snapshot']}")
    assert (
        "only alice or an admin"
        in team.as_("bob").sandgate("drive", "diff", status["snapshot"], "-l", "team=a", check=False).stderr
    )
    # What a fork began from is its source's data.
    assert "no permission" in team.as_("bob").sandgate("drive", "diff", fork.name, check=False).stderr
    assert "no fork" in kube.sandgate("drive", "diff", drive.name, check=False).stderr
