import pytest
from agent.support import engine
from agent.support.engine import NAME, NAMESPACE, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog

METADATA = catalog.Metadata(
    uid="uid-1", owner="ada", permissions=[{"labels": {"team": "backend"}, "path": "/a"}]
)


@pytest.fixture
def where(world):
    return world.store, NAMESPACE, NAME


def test_creating_a_drive_again_keeps_its_metadata_and_its_files(world):
    assert catalog.read_metadata(world.url, NAMESPACE, "new") is None
    assert catalog.create(world.url, NAMESPACE, "new", METADATA) == METADATA
    drive = world.open(name="new")
    put(drive, b"file")
    drive.close()
    assert catalog.create(world.url, NAMESPACE, "new", catalog.Metadata(owner="mallory")) == METADATA
    assert engine.files(world.reader(name="new")) == {b"file": b""}


def test_a_missing_drive_is_not_made_by_using_it(world):
    for attempt in (
        lambda: world.open(name="missing"),
        lambda: world.reader(name="missing"),
        lambda: catalog.set_metadata(world.url, NAMESPACE, "missing", METADATA),
    ):
        with pytest.raises(errors.DriveNotFound, match="team/missing"):
            attempt()
    catalog.trash(world.url, NAMESPACE, "missing")
    assert catalog.describe(world.url, NAMESPACE, "missing") is None


@pytest.mark.parametrize("name", ["", "..", "a/b", ".hidden", "a\n", "x" * 254])
def test_a_name_cannot_leave_its_place_in_the_store(world, name):
    for namespace, drive in (name, NAME), (NAMESPACE, name):
        with pytest.raises(errors.Misconfigured):
            catalog.create(world.url, namespace, drive)


def test_metadata_set_during_a_publish_survives_and_fences_nobody(world, drive, where):
    def edit(method, key):
        if method == "swap":
            world.store.before = None
            catalog.set_metadata(*where, METADATA)

    put(drive, b"file")
    world.store.before = edit
    drive.close()
    assert catalog.read_metadata(*where) == METADATA
    assert world.published() == {b"file": b""}


def test_a_drive_with_a_writer_cannot_be_trashed(drive, where):
    with pytest.raises(errors.DriveInUse, match="node a"):
        catalog.trash(*where)
    assert catalog.describe(*where).holder == "node a"


@pytest.mark.parametrize("interrupted_at", [None, "create", "swap"])
def test_the_trash_keeps_the_last_commit_and_a_new_drive_is_empty(world, drive, where, interrupted_at):
    put(drive, b"file")
    drive.close()
    catalog.set_metadata(*where, METADATA)
    before = world.location.read_head()

    def interrupt(method, key):
        if method == interrupted_at and world.location.read_head().drive is None:
            raise errors.StoreUnavailable("interrupted")

    if interrupted_at:
        world.store.before = interrupt
        with pytest.raises(errors.StoreUnavailable):
            catalog.trash(*where)
        world.store.before = None
    else:
        catalog.trash(*where)
        catalog.trash(*where)
    assert catalog.read_metadata(*where) is None
    with pytest.raises(errors.DriveNotFound):
        world.open()
    (trashed,) = catalog.list_trash(*where)
    assert (trashed.commit, trashed.metadata) == (before.drive.commit, METADATA)
    assert trashed.deleted_ns > before.drive.commit.time_ns

    assert catalog.create(*where) == catalog.Metadata()
    assert world.published() == {}
    assert catalog.describe(*where).epoch > before.epoch
    assert catalog.list_trash(*where) == [trashed]


def test_a_late_deletion_spares_a_new_drive_of_the_same_name(where):
    catalog.set_metadata(*where, METADATA)
    catalog.trash(*where, uid="uid-0")
    assert catalog.read_metadata(*where) == METADATA
    catalog.trash(*where, uid="uid-1")
    assert catalog.read_metadata(*where) is None
