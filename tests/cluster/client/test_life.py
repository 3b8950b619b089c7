"""The life of Sandboxes and Drives, and who may enter, through both clients."""

import errno
import itertools

import pytest
import trees
from cluster import support

import sandgate

pytestmark = pytest.mark.xdist_group("client-life")


def test_a_sandbox_is_paused_forked_restored_and_deleted(client, kind, team):
    name, acls = f"life-{kind}", {"/workspace/**": "rw", "/workspace/.env": "deny"}
    fields = {"template": "t", "labels": {"kind": kind}, "acls": acls}

    with client.sandboxes.create(name, **fields, delete_after="1h", audit="Denials") as box:
        box.files.write("f", "first")
        first = box.snapshot()
        box.files.write("f", "second")
        with box.fork() as fork:
            assert (fork.files.read("f"), fork.acls()) == (b"second", acls)

        box.pause()
        with pytest.raises(sandgate.NotReady, match="is paused"):
            box.run("true")
        with pytest.raises(sandgate.Conflict, match="its template is t"):
            client.sandboxes.get_or_create(name, template="other")
        again = client.sandboxes.get_or_create(name, **fields | {"acls": {"/workspace/**": "ro"}})
        assert (again.uid, again.state, box.files.read("f")) == (box.uid, "Ready", b"second")
        with pytest.raises(PermissionError):
            box.files.write("f", "third")

        box.pause()
        box.restore(first)
        box.resume()
        # This handle last saw the pod before.
        assert again.files.read("f") == b"first"
        assert [each.name for each in client.sandboxes.list(labels={"kind": kind})] == [name]
        box.set_expiry(pause_after="2h")
        assert box.document["spec"]["expiry"] == {"pauseAfter": "2h"}
        first.delete()

    assert not team.exists("sandbox", name)
    with pytest.raises(sandgate.NotFound, match="drives/typo"):
        client.sandboxes.create(name, template="t", mounts={"/workspace": "typo"})
    support.eventually(lambda: not team.exists("sandbox", name))


def ways_in(box, tmp_path):
    files = box.files
    return [
        lambda: box.run("true"),
        lambda: box.start("true"),
        lambda: files.read("/etc/passwd"),
        lambda: files.write("/tmp/f", "x"),
        lambda: files.list("/"),
        lambda: files.stat("/"),
        lambda: files.mkdir("/tmp/d"),
        lambda: files.move("/tmp/a", "/tmp/b"),
        lambda: files.remove("/tmp/a"),
        lambda: files.upload(tmp_path, "/tmp/d"),
        lambda: files.download("/etc/passwd", tmp_path),
        lambda: list(box.logs()),
    ]


def assert_refused_as_exec(box, calls):
    with pytest.raises(sandgate.Forbidden) as refusal:
        box.exec(["true"], on_output=print)
    for call in calls:
        with pytest.raises(sandgate.Forbidden) as raised:
            call()
        assert str(raised.value) == str(refusal.value)


@pytest.fixture(scope="module")
def guarded(team, connect):
    vault = {"name": "vault", "restriction": {"lifetime": "ALWAYS"}}
    team.as_("ada").apply(support.template("guarded", workspaces=[{"name": "dev"}, vault]))
    return connect().sandboxes.create(template="guarded").name


def test_whoever_may_not_exec_may_not_run_or_touch_a_file(guarded, client, connect, kind, tmp_path):
    box, his = client.sandboxes.get(guarded), connect("bob", kind).sandboxes.get(guarded)
    assert_refused_as_exec(box.workspace("vault"), ways_in(box.workspace("vault"), tmp_path))
    assert connect("ada", kind).sandboxes.get(guarded).workspace("vault").files.stat("/").is_directory

    assert box.access("Private").mode == "Private"
    assert_refused_as_exec(his, [*ways_in(his, tmp_path), his.commands, lambda: his.forward(80)])

    assert box.invite("bob").users == ("bob",)
    assert his.run("true").ok
    assert box.access("Shared") == box.access()
    assert (box.access().users, box.access().restricted) == ((), ("vault",))
    client.secrets.set("key", "value")
    assert client.secrets.list() == ["key"]
    client.secrets.delete("key")


def test_a_drives_files_and_history(client, connect, kind, tmp_path):
    name, source = f"d-{kind}", trees.awkward(tmp_path / "source")
    drive = client.drives.get_or_create(name, quota="1Gi", labels={"kind": kind})
    assert client.drives.get_or_create(name, quota="2Gi").document["spec"]["quota"] == "2Gi"
    assert [each.uid for each in client.drives.list(labels={"kind": kind})] == [drive.uid]

    with drive.watch(timeout=support.PATIENCE) as changes:
        drive.write("/a/f", "é")
        assert sandgate.Change("changed", "/a/f") in itertools.islice(changes, 3)
    drive.mkdir("/b/c")
    drive.move("/a/f", "/b/f")
    assert (drive.read_text("/b/f"), drive.read("/b/f", offset=1), drive.stat("/b/f").size) == (
        "é",
        b"\xa9",
        2,
    )
    assert [each.path for each in drive.list("/b")] == ["/b/c", "/b/f"]
    for call, number in [
        (lambda: drive.read("/absent"), errno.ENOENT),
        (lambda: drive.read("/b"), errno.EISDIR),
        (lambda: drive.write("/b", "x"), errno.EISDIR),
        (lambda: drive.write("/b/f/x", "x"), errno.ENOTDIR),
        (lambda: drive.list("/b/f"), errno.ENOTDIR),
        (lambda: drive.mkdir("/b/f"), errno.EEXIST),
        (lambda: drive.move("/b/f", "/b/c"), errno.EEXIST),
        (lambda: drive.remove("/b"), errno.ENOTEMPTY),
    ]:
        with pytest.raises(type(OSError(number, ""))) as raised:
            call()
        assert raised.value.errno == number

    drive.upload(source, "/tree")
    before = drive.snapshot()
    drive.remove("/tree", recursive=True)
    fork = drive.fork(f"fork-{kind}")
    assert drive.restore(before)
    drive.download("/tree", tmp_path / "back")
    assert trees.describe(tmp_path / "back") == trees.describe(source)
    assert ([each.name for each in fork.list()], drive.verify().faults) == (["a", "b"], ())

    drive.set_permissions([{"labels": {"team": "web"}, "mode": "read", "path": "/b"}])
    his = connect("bob", kind).drives.get(name)
    assert his.with_labels({"team": "web"}).read_text("/f") == "é"
    for call in (lambda: his.read("/b/f"), lambda: his.with_labels({"team": "web"}).write("/f", "x")):
        with pytest.raises(PermissionError):
            call()
    drive.set_permissions(None)
    assert his.read_text("/b/f") == "é"

    fork.delete()
    with pytest.raises(sandgate.NotFound):
        fork.read("/b/f")
    assert client.drives.undelete(fork.name).read_text("/b/f") == "é"


def test_the_command_creates_a_drive(team):
    made = team.as_("alice").sandgate(
        "drive", "create", "made", "--quota", "1Gi", "--permit", "team=web:read"
    )

    assert made.stdout == "drive/made is ready\n"
    assert team.get("drive/made")["spec"]["permissions"] == [{"labels": {"team": "web"}, "mode": "read"}]
