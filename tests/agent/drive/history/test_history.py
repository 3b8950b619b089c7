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
    RECORD,
    Stage,
    quick,  # noqa: F401
    stage,  # noqa: F401
)

from sandgate_agent.drive import reader as follower
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog, forks, snapshots

# ruff: noqa: F811


def test_a_snapshot_has_what_was_published_and_never_changes(stage):
    drive = stage.open()
    stage.change(drive, b"published")
    drive.flush()
    stage.change(drive, b"later")
    taken = stage.snapshot("one")
    drive.close()

    assert snapshots.take(*stage.at, "one", drive="missing", uid="uid-2") == taken
    assert (taken.drive, taken.born, taken.uid) == (NAME, catalog.describe(*stage.at, NAME).born, "uid-1")
    assert snapshots.list_all(*stage.at) == [snapshots.describe(*stage.at, "one")] == [taken]
    assert stage.contents() == {NAME: b"later", "@one": b"published"}


def test_only_its_own_object_deletes_a_snapshot(stage):
    stage.snapshot("one")
    amended = snapshots.amend(*stage.at, "one", uid="uid-2", metadata=RECORD)
    snapshots.delete(*stage.at, "one", uid="uid-1")
    assert snapshots.describe(*stage.at, "one") == amended
    assert amended.metadata == RECORD
    for _ in range(2):
        snapshots.delete(*stage.at, "one", uid="uid-2")
    assert snapshots.list_all(*stage.at) == []
    assert stage.snapshot("one").uid == "uid-1"


def test_a_missing_source_is_a_typed_error_that_writes_nothing(stage):
    before = dict(stage.store.inner.objects)
    at = *stage.at, "new"
    for error, attempt in [
        (errors.DriveNotFound, lambda: stage.snapshot("new", "missing")),
        (errors.DriveNotFound, lambda: forks.from_drive(*at, drive="missing", metadata=RECORD)),
        (errors.DriveNotFound, lambda: forks.restore(*at, snapshot="missing", token="1")),
        (errors.NotInTrash, lambda: forks.from_trash(*at, drive=NAME, born=1, metadata=RECORD)),
        (errors.SnapshotNotFound, lambda: forks.from_snapshot(*at, snapshot="missing", metadata=RECORD)),
        (errors.SnapshotNotFound, lambda: forks.restore(*stage.at, NAME, snapshot="missing", token="1")),
        (errors.SnapshotNotFound, lambda: snapshots.amend(*at, uid="uid-1", metadata=RECORD)),
        (errors.Misconfigured, lambda: stage.snapshot("../drives/project/head")),
    ]:
        with pytest.raises(error):
            attempt()
    assert stage.store.inner.objects == before


def test_forks_share_data_and_then_diverge(stage):
    stage.write(b"first")
    stage.snapshot("one")
    stage.write(b"second")
    packs = stage.keys("packs/")
    forks.from_snapshot(*stage.at, "old", snapshot="one", metadata=RECORD)
    forks.from_drive(*stage.at, "new", drive=NAME, metadata=RECORD)
    assert stage.keys("packs/") == packs

    stage.write(b"third", "new")
    forks.from_drive(*stage.at, "new", drive="missing", metadata=catalog.Metadata())
    assert catalog.read_metadata(*stage.at, "new") == RECORD
    assert stage.contents() == {NAME: b"second", "old": b"first", "new": b"third", "@one": b"first"}


def test_undelete_works_under_either_name_and_leaves_the_trash(stage):
    stage.write(b"precious")
    catalog.trash(*stage.at, NAME)
    (entry,) = catalog.list_trash(*stage.at, NAME)
    for name in NAME, "other":
        forks.from_trash(*stage.at, name, drive=NAME, born=entry.born, metadata=RECORD)
    assert stage.contents() == {NAME: b"precious", "other": b"precious"}
    stage.write(b"newer")
    catalog.trash(*stage.at, NAME)
    trashed = catalog.list_trash(*stage.at, NAME)
    assert [stage.files_of(each.commit) for each in trashed] == [b"precious", b"newer"]


def test_a_restore_keeps_the_present_and_happens_once_for_a_token(stage):
    stage.write(b"first")
    stage.snapshot("one")
    stage.write(b"second")
    kept = forks.restore(*stage.at, NAME, snapshot="one", token="t")
    assert snapshots.describe(*stage.at, kept).uid is None
    assert stage.contents() == {NAME: b"first", "@one": b"first", "@before-restore": b"second"}

    drive = stage.open()
    stage.change(drive, b"third")
    drive.flush()
    snapshots.delete(*stage.at, "one", uid="uid-1")
    assert forks.restore(*stage.at, NAME, snapshot="one", token="t") is None
    assert (catalog.describe(*stage.at, NAME).restored, stage.contents()[NAME]) == ("t", b"third")


def test_a_restore_refuses_a_writer_and_a_foreign_snapshot(stage):
    stage.snapshot("earlier")
    catalog.trash(*stage.at, NAME)
    for name in NAME, "other":
        catalog.create(*stage.at, name)
        stage.snapshot(name, name)
    for snapshot, words in ("earlier", "an earlier Drive"), ("other", "of Drive other"):
        with pytest.raises(errors.ForeignSnapshot, match=words):
            forks.restore(*stage.at, NAME, snapshot=snapshot, token="t")
    stage.open()
    with pytest.raises(errors.DriveInUse, match="node a"):
        forks.restore(*stage.at, NAME, snapshot=NAME, token="t")
    assert len(snapshots.list_all(*stage.at)) == 3


def test_what_is_written_during_a_restore_is_kept_too(stage):
    stage.write(b"first")
    stage.snapshot("one")
    stage.write(b"second")

    def write(method, key):
        if (method, key) == ("swap", stage.place.head_key):
            stage.store.before = None
            stage.write(b"third")

    stage.store.before = write
    kept = forks.restore(*stage.at, NAME, snapshot="one", token="t")
    assert stage.files_of(snapshots.describe(*stage.at, kept).commit) == b"third"
    assert stage.contents()[NAME] == b"first"


@pytest.mark.parametrize("limit", [1, 1000])
def test_a_reader_follows_a_restore(stage, monkeypatch, limit):
    monkeypatch.setattr(follower, "MAX_DIFFERENCES", limit)
    drive = stage.open()
    old = put(drive, b"old", b"1")
    drive.flush()
    stage.snapshot("one")
    told = threading.Event()
    reader = stage.reader(on_commit=told.set)
    reader.hold(old)
    drive.unlink(ROOT, b"old")
    new = put(drive, b"new", b"2")
    drive.close()
    engine.eventually(reader.advance)
    reader.hold(new)

    forks.restore(*stage.at, NAME, snapshot="one", token="t")
    engine.eventually(reader.advance)
    assert engine.files(reader) == {b"old": b"1"}
    assert (reader.getattr(old).nlink, reader.getattr(new).nlink) == (1, 0)
    assert engine.content(reader, new) == b"2"
    assert put(stage.open(), b"newest") > new


def test_a_swap_that_was_stored_but_reported_lost_is_recognised(stage):
    stage.write(b"first")
    stage.store.after = lambda method, key, result: False if method in ("swap", "create") else result
    stage.snapshot("one")
    stage.strand(b"late")
    assert stage.recover().startswith("rescued-")
    forks.from_snapshot(*stage.at, "fork", snapshot="one", metadata=RECORD)
    assert forks.restore(*stage.at, NAME, snapshot="one", token="t")
    stage.store.after = None
    assert stage.contents().keys() == {NAME, "fork", "@one", "@rescued", "@before-restore"}


def test_callers_that_race_agree(tmp_path):
    stage = Stage(tmp_path, memory=False)
    stage.write(b"first")
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        taken = list(pool.map(lambda uid: snapshots.take(*stage.at, "one", drive=NAME, uid=uid), "abcd"))
        stage.write(b"second")
        kept = set(pool.map(lambda _: forks.restore(*stage.at, NAME, snapshot="one", token="t"), "abcd"))
    assert taken == taken[:1] * 4
    assert len(kept - {None}) == 1
    assert stage.contents() == {NAME: b"first", "@one": b"first", "@before-restore": b"second"}


def test_only_the_named_holder_is_ousted(stage):
    drive = stage.open()
    assert not catalog.fence(*stage.at, NAME, holder="node")
    assert not catalog.fence(*stage.at, "missing", holder="node a")
    assert catalog.fence(*stage.at, NAME, holder="node a")
    assert catalog.describe(*stage.at, NAME).holder is None
    put(drive, b"late")
    with pytest.raises(errors.Fenced):
        drive.flush()
    stage.open("b")
    assert not catalog.fence(*stage.at, NAME, holder="node a")


def test_a_frozen_writer_that_wakes_after_its_successor_has_collected_is_rescued(stage):
    stage.write(b"base")
    drive = stage.open(cache_limit=0)
    drive.write(2, 4, b" and more")
    late = put(drive, b"late", b"work")

    def freeze(method, key):
        if method == "swap":
            stage.store.before = None
            successor = stage.open("b", take_over=True)
            stage.change(successor, b"successor")
            assert put(successor, b"next", b"too") != late
            successor.close()
            catalog.set_metadata(*stage.at, NAME, RECORD)
            assert stage.collect().packs >= 2  # what the frozen one has just uploaded

    stage.store.before = freeze
    with pytest.raises(errors.Fenced):
        drive.flush()
    drive.abandon()

    rescued = snapshots.describe(*stage.at, stage.recover())
    assert (rescued.uid, rescued.metadata, rescued.drive) == (None, RECORD, NAME)
    assert (stage.place.read_head().fenced, os.listdir(stage.state())) == ((), ["lock"])
    assert stage.recover() is None
    stage.collect()
    assert stage.contents() == {NAME: b"successor too", "@rescued": b"base and more work"}
    forks.restore(*stage.at, NAME, snapshot=rescued.name, token="t")
    assert stage.contents()[NAME] == b"base and more work"


def test_opening_a_fenced_state_directory_rescues_it_and_goes_on(stage, caplog):
    stage.write(b"base")
    stage.strand(b"work")
    assert engine.files(stage.open()) == {b"file": b"base"}
    assert snapshots.list_all(*stage.at)[0].name in caplog.text
    assert stage.contents()["@rescued"] == b"base work"


def test_a_writer_fenced_during_its_recovery_is_rescued(stage):
    drive = stage.open()
    put(drive, b"late", b"work")
    drive.abandon()

    def oust(method, key):
        if method == "put":
            stage.store.before = None
            catalog.fence(*stage.at, NAME, holder="node a")

    stage.store.before = oust
    assert stage.recover()
    assert stage.contents() == {NAME: b"", "@rescued": b"work"}


def test_work_on_a_deleted_drive_is_rescued_under_its_own_permissions(stage):
    catalog.set_metadata(*stage.at, NAME, RECORD)
    stage.write(b"base")
    stage.strand(b"work")
    catalog.trash(*stage.at, NAME)
    catalog.create(*stage.at, NAME, catalog.Metadata(owner="mallory"))
    stage.collect(keep_trash=0)
    assert snapshots.describe(*stage.at, stage.recover()).metadata == RECORD
    assert stage.contents() == {NAME: b"", "@rescued": b"base work"}


def test_a_journal_that_cannot_be_rescued_is_kept(stage):
    stage.strand(b"work")
    shutil.copytree(stage.state(), stage.state("copy"))
    engine.flip(stage.logs()[0], -1)
    damaged = engine.disk_image(stage.state())
    with pytest.raises(errors.Damaged):
        stage.recover()
    assert stage.recover("copy")
    with pytest.raises(errors.Fenced, match="cannot be rescued"):
        stage.recover()
    assert engine.disk_image(stage.state()) == damaged


@pytest.mark.parametrize("drive", ["project", "My_Drive.", "a..b", "x" * 253])
def test_generated_names_suit_kubernetes(drive):
    name = snapshots.generated_name("rescued", drive, "token")
    assert re.fullmatch(r"rescued-[-a-z0-9]{0,244}[a-z0-9]", name)
    assert name != snapshots.generated_name("rescued", drive, "another")
