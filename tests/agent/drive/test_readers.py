import errno
import threading

import pytest
from agent.support import engine
from agent.support.engine import ROOT, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog


@pytest.fixture
def follow(world, drive):
    """Opens a reader, along with a function that publishes and advances it."""

    def start():
        drive.flush()
        told = threading.Event()
        reader = world.reader(on_commit=told.set)

        def advance():
            drive.flush()
            return engine.eventually(lambda: told.is_set() and reader.advance())

        return reader, advance

    return start


def test_a_reader_leaves_nothing_behind_and_refuses_changes(world, drive):
    ino = put(drive, b"file", b"x")
    drive.close()
    before = engine.disk_image(world.path / "store")
    reader = world.reader()
    for change in (
        lambda: put(reader, b"new"),
        lambda: reader.write(ino, 0, b"y"),
        lambda: reader.setattr(ino, mode=0),
        lambda: reader.unlink(ROOT, b"file"),
        lambda: reader.rmdir(ROOT, b"file"),
        lambda: reader.rename(ROOT, b"file", ROOT, b"file"),
        lambda: reader.link(ino, ROOT, b"new"),
        lambda: reader.setxattr(ino, b"user.a", b""),
        lambda: reader.removexattr(ino, b"user.a"),
    ):
        with pytest.raises(errors.Refused) as refusal:
            change()
        assert refusal.value.errno == errno.EROFS
    assert engine.files(reader) == {b"file": b"x"}
    reader.close()
    assert engine.disk_image(world.path / "store") == before
    assert not world.state("reader").exists()


def test_a_reader_follows_by_itself_without_a_listener(world, drive):
    reader = world.reader()
    put(drive, b"file", b"x")
    drive.flush()
    engine.eventually(lambda: engine.files(reader) == {b"file": b"x"})


def test_a_reader_with_a_listener_moves_only_when_told_and_by_whole_commits(world, drive):
    told = threading.Event()
    reader = world.reader(on_commit=told.set)
    put(drive, b"one", b"1")
    put(drive, b"two", b"2")
    drive.flush()
    put(drive, b"unpublished")
    engine.eventually(told.is_set)
    assert engine.files(reader) == {}
    assert reader.advance()
    assert engine.files(reader) == {b"one": b"1", b"two": b"2"}
    assert reader.advance() is None


def test_a_reader_is_told_exactly_what_changed(drive, follow):
    folder = drive.make(ROOT, b"folder", engine.DIRECTORY).ino
    edited, moved, deleted, _ = (
        put(drive, name, b"x") for name in (b"edited", b"moved", b"deleted", b"same")
    )
    _, advance = follow()
    drive.write(edited, 0, b"y")
    drive.rename(ROOT, b"moved", folder, b"here")
    drive.unlink(ROOT, b"deleted")

    changes = advance()
    assert changes.inodes == {ROOT, folder, edited, moved, deleted}
    assert changes.names == {(ROOT, b"moved"), (ROOT, b"deleted"), (folder, b"here")}
    assert not changes.everything


@pytest.mark.parametrize("limit", [1, 1000])
def test_a_file_that_a_reader_holds_outlives_its_deletion(drive, follow, monkeypatch, limit):
    monkeypatch.setattr("sandgate_agent.drive.reader.MAX_DIFFERENCES", limit)
    old = put(drive, b"config", b"old")
    reader, advance = follow()
    reader.hold(old)
    put(drive, b"draft", b"new")
    drive.rename(ROOT, b"draft", ROOT, b"config")

    assert advance().everything == (limit == 1)
    assert engine.files(reader) == {b"config": b"new"}
    assert (engine.content(reader, old), reader.getattr(old).nlink, reader.links(old)) == (b"old", 0, [])
    reader.release(old)
    with pytest.raises(errors.Refused) as refusal:
        reader.getattr(old)
    assert refusal.value.errno == errno.ESTALE


def test_a_reader_never_follows_into_a_new_drive_of_the_same_name(world, drive):
    put(drive, b"old")
    drive.close()
    reader = world.reader()
    catalog.trash(world.url, engine.NAMESPACE, engine.NAME)
    catalog.create(world.url, engine.NAMESPACE, engine.NAME)
    successor = world.open("b")
    put(successor, b"someone else's")
    successor.close()

    engine.eventually(lambda: "another now has its name" in (reader.status().fault or ""))
    assert engine.files(reader) == {b"old": b""}
