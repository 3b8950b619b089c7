"""Snapshots, forks, restore, undelete and rescue."""

import concurrent.futures
import os
import re
import shutil
import threading

import pytest
from agent.support import engine
from agent.support.engine import NAME, ROOT, put
from agent.support.history import (
    METADATA,
    HistoryWorld,
)

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog, forks, snapshots


def test_a_snapshot_has_what_was_published_and_never_changes(history):
    drive = history.open()
    history.change(drive, b"published")
    drive.flush()
    history.change(drive, b"later")
    taken = history.snapshot("one")
    drive.close()

    assert snapshots.take(*history.at, "one", drive="missing", uid="uid-2") == taken
    assert (taken.drive, taken.born, taken.uid) == (NAME, catalog.describe(*history.at, NAME).born, "uid-1")
    assert snapshots.list_all(*history.at) == [snapshots.describe(*history.at, "one")] == [taken]
    assert history.contents() == {NAME: b"later", "@one": b"published"}


def test_only_its_own_object_deletes_a_snapshot(history):
    history.snapshot("one")
    amended = snapshots.amend(*history.at, "one", uid="uid-2", metadata=METADATA)
    snapshots.delete(*history.at, "one", uid="uid-1")
    assert snapshots.describe(*history.at, "one") == amended
    assert amended.metadata == METADATA
    for _ in range(2):
        snapshots.delete(*history.at, "one", uid="uid-2")
    assert snapshots.list_all(*history.at) == []
    assert history.snapshot("one").uid == "uid-1"


def test_a_missing_source_is_a_typed_error_that_writes_nothing(history):
    before = dict(history.store.inner.objects)
    at = *history.at, "new"
    for error, attempt in [
        (errors.DriveNotFound, lambda: history.snapshot("new", "missing")),
        (errors.DriveNotFound, lambda: forks.from_drive(*at, drive="missing", metadata=METADATA)),
        (errors.DriveNotFound, lambda: forks.restore(*at, snapshot="missing", token="1")),
        (errors.NotInTrash, lambda: forks.from_trash(*at, drive=NAME, born=1, metadata=METADATA)),
        (errors.SnapshotNotFound, lambda: forks.from_snapshot(*at, snapshot="missing", metadata=METADATA)),
        (errors.SnapshotNotFound, lambda: forks.restore(*history.at, NAME, snapshot="missing", token="1")),
        (errors.SnapshotNotFound, lambda: snapshots.amend(*at, uid="uid-1", metadata=METADATA)),
        (errors.Misconfigured, lambda: history.snapshot("../drives/project/head")),
    ]:
        with pytest.raises(error):
            attempt()
    assert history.store.inner.objects == before


def test_forks_share_data_and_then_diverge(history):
    history.write(b"first")
    history.snapshot("one")
    history.write(b"second")
    packs = history.keys("packs/")
    forks.from_snapshot(*history.at, "old", snapshot="one", metadata=METADATA)
    forks.from_drive(*history.at, "new", drive=NAME, metadata=METADATA)
    assert history.keys("packs/") == packs

    history.write(b"third", "new")
    forks.from_drive(*history.at, "new", drive="missing", metadata=catalog.Metadata())
    assert catalog.read_metadata(*history.at, "new") == METADATA
    assert history.contents() == {NAME: b"second", "old": b"first", "new": b"third", "@one": b"first"}


def test_undelete_works_under_either_name_and_leaves_the_trash(history):
    history.write(b"precious")
    catalog.trash(*history.at, NAME)
    (entry,) = catalog.list_trash(*history.at, NAME)
    for name in NAME, "other":
        forks.from_trash(*history.at, name, drive=NAME, born=entry.born, metadata=METADATA)
    assert history.contents() == {NAME: b"precious", "other": b"precious"}
    history.write(b"newer")
    catalog.trash(*history.at, NAME)
    trashed = catalog.list_trash(*history.at, NAME)
    assert [history.files_of(each.commit) for each in trashed] == [b"precious", b"newer"]


def test_a_restore_keeps_the_present_and_happens_once_for_a_token(history):
    history.write(b"first")
    history.snapshot("one")
    history.write(b"second")
    kept = forks.restore(*history.at, NAME, snapshot="one", token="t")
    assert snapshots.describe(*history.at, kept).uid is None
    assert history.contents() == {NAME: b"first", "@one": b"first", "@before-restore": b"second"}

    drive = history.open()
    history.change(drive, b"third")
    drive.flush()
    snapshots.delete(*history.at, "one", uid="uid-1")
    assert forks.restore(*history.at, NAME, snapshot="one", token="t") is None
    assert (catalog.describe(*history.at, NAME).restored, history.contents()[NAME]) == ("t", b"third")


def test_a_restore_refuses_a_writer_and_a_foreign_snapshot(history):
    history.snapshot("earlier")
    catalog.trash(*history.at, NAME)
    for name in NAME, "other":
        catalog.create(*history.at, name)
        history.snapshot(name, name)
    for snapshot, words in ("earlier", "an earlier Drive"), ("other", "of Drive other"):
        with pytest.raises(errors.ForeignSnapshot, match=words):
            forks.restore(*history.at, NAME, snapshot=snapshot, token="t")
    history.open()
    with pytest.raises(errors.DriveInUse, match="node a"):
        forks.restore(*history.at, NAME, snapshot=NAME, token="t")
    assert len(snapshots.list_all(*history.at)) == 3


def test_what_is_written_during_a_restore_is_kept_too(history):
    history.write(b"first")
    history.snapshot("one")
    history.write(b"second")

    def write(method, key):
        if (method, key) == ("swap", history.location.head_key):
            history.store.before = None
            history.write(b"third")

    history.store.before = write
    kept = forks.restore(*history.at, NAME, snapshot="one", token="t")
    assert history.files_of(snapshots.describe(*history.at, kept).commit) == b"third"
    assert history.contents()[NAME] == b"first"


@pytest.mark.parametrize("limit", [1, 1000])
def test_a_reader_follows_a_restore(history, monkeypatch, limit):
    monkeypatch.setattr("sandgate_agent.drive.reader.MAX_DIFFERENCES", limit)
    drive = history.open()
    old = put(drive, b"old", b"1")
    drive.flush()
    history.snapshot("one")
    told = threading.Event()
    reader = history.reader(on_commit=told.set)
    reader.hold(old)
    drive.unlink(ROOT, b"old")
    new = put(drive, b"new", b"2")
    drive.close()
    engine.eventually(reader.advance)
    reader.hold(new)

    forks.restore(*history.at, NAME, snapshot="one", token="t")
    engine.eventually(reader.advance)
    assert engine.files(reader) == {b"old": b"1"}
    assert (reader.getattr(old).nlink, reader.getattr(new).nlink) == (1, 0)
    assert engine.content(reader, new) == b"2"
    assert put(history.open(), b"newest") > new


def test_a_swap_that_was_stored_but_reported_lost_is_recognised(history):
    history.write(b"first")
    history.store.after = lambda method, key, result: False if method in ("swap", "create") else result
    history.snapshot("one")
    history.leave_fenced_journal(b"late")
    assert history.recover().startswith("rescued-")
    forks.from_snapshot(*history.at, "fork", snapshot="one", metadata=METADATA)
    assert forks.restore(*history.at, NAME, snapshot="one", token="t")
    history.store.after = None
    assert history.contents().keys() == {NAME, "fork", "@one", "@rescued", "@before-restore"}


def test_callers_that_race_agree(tmp_path):
    history = HistoryWorld(tmp_path, memory=False)
    history.write(b"first")
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        taken = list(pool.map(lambda uid: snapshots.take(*history.at, "one", drive=NAME, uid=uid), "abcd"))
        history.write(b"second")
        kept = set(pool.map(lambda _: forks.restore(*history.at, NAME, snapshot="one", token="t"), "abcd"))
    assert taken == taken[:1] * 4
    assert len(kept - {None}) == 1
    assert history.contents() == {NAME: b"first", "@one": b"first", "@before-restore": b"second"}


def test_only_the_named_holder_is_fenced(history):
    drive = history.open()
    assert not catalog.fence(*history.at, NAME, holder="node")
    assert not catalog.fence(*history.at, "missing", holder="node a")
    assert catalog.fence(*history.at, NAME, holder="node a")
    assert catalog.describe(*history.at, NAME).holder is None
    put(drive, b"late")
    with pytest.raises(errors.Fenced):
        drive.flush()
    history.open("b")
    assert not catalog.fence(*history.at, NAME, holder="node a")


def test_a_frozen_writer_that_wakes_after_its_successor_has_collected_is_rescued(history):
    history.write(b"base")
    drive = history.open(cache_limit=0)
    drive.write(2, 4, b" and more")
    late = put(drive, b"late", b"work")

    def freeze(method, key):
        if method == "swap":
            history.store.before = None
            successor = history.open("b", take_over=True)
            history.change(successor, b"successor")
            assert put(successor, b"next", b"too") != late
            successor.close()
            catalog.set_metadata(*history.at, NAME, METADATA)
            assert history.collect().packs >= 2  # what the frozen one has just uploaded

    history.store.before = freeze
    with pytest.raises(errors.Fenced):
        drive.flush()
    drive.abandon()

    rescued = snapshots.describe(*history.at, history.recover())
    assert (rescued.uid, rescued.metadata, rescued.drive) == (None, METADATA, NAME)
    assert (history.location.read_head().fenced, os.listdir(history.state())) == ((), ["lock"])
    assert history.recover() is None
    history.collect()
    assert history.contents() == {NAME: b"successor too", "@rescued": b"base and more work"}
    forks.restore(*history.at, NAME, snapshot=rescued.name, token="t")
    assert history.contents()[NAME] == b"base and more work"


def test_opening_a_fenced_state_directory_rescues_it_and_goes_on(history, caplog):
    history.write(b"base")
    history.leave_fenced_journal(b"work")
    assert engine.files(history.open()) == {b"file": b"base"}
    assert snapshots.list_all(*history.at)[0].name in caplog.text
    assert history.contents()["@rescued"] == b"base work"


def test_a_writer_fenced_during_its_recovery_is_rescued(history):
    drive = history.open()
    put(drive, b"late", b"work")
    drive.abandon()

    def fence(method, key):
        if method == "put":
            history.store.before = None
            catalog.fence(*history.at, NAME, holder="node a")

    history.store.before = fence
    assert history.recover()
    assert history.contents() == {NAME: b"", "@rescued": b"work"}


def test_work_on_a_deleted_drive_is_rescued_under_its_own_permissions(history):
    catalog.set_metadata(*history.at, NAME, METADATA)
    history.write(b"base")
    history.leave_fenced_journal(b"work")
    catalog.trash(*history.at, NAME)
    catalog.create(*history.at, NAME, catalog.Metadata(owner="mallory"))
    history.collect(keep_trash=0)
    assert snapshots.describe(*history.at, history.recover()).metadata == METADATA
    assert history.contents() == {NAME: b"", "@rescued": b"base work"}


def test_a_journal_that_cannot_be_rescued_is_kept(history):
    history.leave_fenced_journal(b"work")
    shutil.copytree(history.state(), history.state("copy"))
    engine.flip(history.logs()[0], -1)
    damaged = engine.disk_image(history.state())
    with pytest.raises(errors.Damaged):
        history.recover()
    assert history.recover("copy")
    with pytest.raises(errors.Fenced, match="cannot be rescued"):
        history.recover()
    assert engine.disk_image(history.state()) == damaged


@pytest.mark.parametrize("drive", ["project", "My_Drive.", "a..b", "x" * 253])
def test_generated_names_suit_kubernetes(drive):
    name = snapshots.generated_name("rescued", drive, "token")
    assert re.fullmatch(r"rescued-[-a-z0-9]{0,244}[a-z0-9]", name)
    assert name != snapshots.generated_name("rescued", drive, "another")
