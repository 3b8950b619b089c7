"""What each release stored must open, whole. record.py makes the fixtures."""

import json
import os
import pathlib
import stat
import tarfile

import pytest
from agent.support import auditing, engine, overlays
from agent.support.engine import NAME, NAMESPACE, ROOT
from formats import contents

from sandgate import claims, stamps
from sandgate.validation import envelope, shape
from sandgate_agent.audit import spool
from sandgate_agent.drive.history import catalog, snapshots


@pytest.fixture(params=["v1"])
def version(request):
    return pathlib.Path(__file__).with_name(request.param)


@pytest.fixture
def unpack(version, tmp_path):
    def unpack(name, into=tmp_path):
        with tarfile.open(version / f"{name}.tar.gz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(into)

    return unpack


@pytest.fixture
def world(tmp_path):
    made = engine.World(tmp_path, create=False)
    yield made
    made.stop()


def assert_is_whole(world):
    assert world.published() == {
        b"src": None,
        b"src/caf\xe9": b"small",
        b"twin": b"small",
        b"link": None,
        b"large": contents.LARGE,
        b"sparse": bytes(3 << 20) + b"end",
        b"many": None,
    } | {b"many/%d" % number: b"" for number in range(400)}
    drive = world.open("later")
    twin = drive.lookup(ROOT, b"twin")
    assert (twin.mode, twin.uid, twin.gid, twin.nlink) == (stat.S_IFREG | 0o640, 1000, 100, 2)
    assert (twin.mtime_ns, drive.getxattr(twin.ino, b"user.note")) == (contents.MTIME, b"\0kept")
    assert drive.readlink(drive.lookup(ROOT, b"link").ino) == b"src"
    engine.put(drive, b"new", b"written today")
    drive.close()
    assert world.published()[b"new"] == b"written today"


def test_a_drive_with_its_snapshot_and_trash(unpack, world):
    unpack("drive")

    assert_is_whole(world)
    assert catalog.read_metadata(world.url, NAMESPACE, NAME) == contents.METADATA
    snapshot = snapshots.describe(world.url, NAMESPACE, "before")
    assert engine.files_in(world.location, snapshot.commit) == {b"old": b"only in the snapshot"}
    assert [each.metadata for each in catalog.list_trash(world.url, NAMESPACE, "deleted")] == [
        contents.METADATA
    ]


def test_a_journal_that_was_never_published(unpack, world):
    unpack("journal")
    assert world.published() == {b"old": b"published"}

    world.recover()

    assert_is_whole(world)


def test_a_checkpoint(unpack):
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("overlay mounts need root")
    with overlays.OverlayHost() as host:
        unpack("checkpoint", host.path)

        root = host.restore("one").root

        assert host.faults("one") == []
        assert sorted(os.listdir(root / "etc")) == ["conf.d", "hosts"]
        assert os.listdir(root / "etc/conf.d") == ["c"]
        assert [(root / name).read_text() for name in ("etc/hosts", "link")] == ["hosts\nmore\n", "tool\n"]
        tool = (root / "again").stat()
        assert (stat.S_IMODE(tool.st_mode), tool.st_uid, tool.st_nlink) == (0o4755, 9, 2)


def test_an_audit_log_in_the_store_and_on_a_node(unpack, tmp_path):
    store = auditing.Store(tmp_path / "store")
    unpack("audit")
    assert [each["path"] for each in store.records()] == ["/shipped"]

    held = spool.Spool(tmp_path / "audit", auditing.BOX, limit=1 << 20)
    held.seal(lambda _: None)
    while held.waiting_bytes:
        held.ship(store.send)

    found = [(each["path"], each["verdict"], each["sandbox"]) for each in store.records()]
    assert found == [
        ("/shipped", "denied", "box"),
        ("/sealed", "denied", "box"),
        ("/appended", "allowed", "box"),
    ]


def test_objects_of_every_kind_with_their_stamps(version):
    items = json.loads((version / "objects.json").read_text())

    found = {
        (each["kind"], each["metadata"]["name"]): shape.parse(envelope.KINDS[each["kind"]], each)
        for each in items
    }

    assert [name for name, each in found.items() if not each.is_("Ready")] == [("Sandbox", "paused")]
    running, paused = (claims.Stamped.of(found["Sandbox", name]) for name in ("s", "paused"))
    assert (running.origin.creator, running.origin.labels) == ("ada", {"team": "backend"})
    assert [each.mount_path for each in running.template.volume_mounts] == ["/workspace", "/data"]
    assert running.placement.pod.drives["/workspace"].grant.writable
    assert running.sandbox.spec.access.mode == "Private"
    assert (paused.placement.pod, bool(paused.placement.checkpoint.id)) == (None, True)
    copy = stamps.read(found["SandboxSnapshot", "snap"].metadata.annotations, stamps.COPY, stamps.Copy)
    assert copy.sandbox_uid == running.sandbox.metadata.uid
    assert found["Drive", "d"].spec.permissions[0].labels == {"team": "backend"}
    assert found["DriveSnapshot", "snap"].spec.drive == "d"
    assert found["SandboxPolicy", "default"].spec.default_access_mode == "Private"
