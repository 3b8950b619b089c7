"""What collection deletes, what it keeps, and what stops it."""

import random

import pytest
from agent.support import engine
from agent.support.engine import NAME, NAMESPACE, ROOT, put
from agent.support.history import (
    DAY,
    RECORD,
    quick,  # noqa: F401
    stage,  # noqa: F401
)

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog, forks, gc_barrier, holds, snapshots, verify
from sandgate_agent.store import envelope

# ruff: noqa: F811


def test_garbage_goes_once_it_is_old_by_the_stores_clock(stage):
    for data in b"first", b"second":
        stage.write(data)
    stage.store.inner.now += 3599
    assert collect.run(*stage.at) == (0, 0)
    stage.store.inner.now += 2
    before = stage.store.list(f"namespaces/{NAMESPACE}/packs/")
    collected = collect.run(*stage.at)
    kept = stage.keys("packs/")
    assert collected == (3, sum(each.size for each in before if each.key not in kept))
    assert (len(kept), stage.contents()) == (2, {NAME: b"second"})


def test_namespaces_are_found_without_listing_packs_and_collected_apart(stage):
    catalog.create(stage.store, f"{NAMESPACE}2", NAME)
    listed = []
    stage.store.after = lambda method, key, result: listed.extend(result) or result
    assert collect.namespaces(stage.store) == [NAMESPACE, f"{NAMESPACE}2"]
    assert len(listed) == 2
    stage.store.after = None
    assert stage.collect() == (0, 0)


def test_a_snapshot_keeps_its_data_until_it_is_deleted(stage):
    stage.write(b"first")
    stage.snapshot("one")
    stage.write(b"second")
    stage.collect()
    assert stage.contents()["@one"] == b"first"
    snapshots.delete(*stage.at, "one", uid="uid-1")
    assert stage.collect().packs == 2


def test_the_trash_lasts_seven_days_and_cannot_be_revived(stage):
    stage.write(b"precious")
    catalog.trash(*stage.at, NAME)
    (entry,) = catalog.list_trash(*stage.at, NAME)
    stage.store.inner.now += 7 * DAY - 1
    stage.collect()
    assert stage.files_of(entry.commit) == b"precious"
    stage.store.inner.now += 2
    stage.collect()
    assert stage.keys("packs/") == stage.keys("trash/") == []

    catalog.file_trash(stage.place, head.Head(trashed=entry))  # a deleter that was frozen all week
    assert catalog.list_trash(*stage.at, NAME) == []
    with pytest.raises(errors.NotInTrash):
        forks.from_trash(*stage.at, NAME, drive=NAME, born=entry.born, metadata=RECORD)
    stage.collect()
    assert stage.keys("trash/") == []


def test_a_reader_keeps_what_it_shows_and_the_deleted_files_that_it_has_open(stage):
    drive = stage.open()
    ino = put(drive, b"open", b"pinned")
    drive.flush()
    reader = stage.reader(on_commit=lambda: None, cache_limit=0)
    reader.hold(ino)
    drive.unlink(ROOT, b"open")
    stage.change(drive, b"shown")
    drive.flush()
    engine.eventually(reader.advance)
    stage.change(drive, b"newest")
    drive.close()
    stage.collect()
    assert (engine.content(reader, ino), engine.files(reader)) == (b"pinned", {b"file": b"shown"})

    reader.release(ino)
    engine.eventually(reader.advance)
    engine.eventually(lambda: stage.collect() and len(stage.keys("packs/")) == 2)
    reader.close()
    assert stage.keys("holds/") == []


def test_a_hold_lapses_unless_it_is_renewed(stage, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    stage.write(b"first")
    reader = stage.reader(cache_limit=0)
    catalog.trash(*stage.at, NAME)
    stage.store.inner.now += 8 * DAY
    (key,) = stage.keys("holds/")
    engine.eventually(lambda: stage.store.inner.objects[key][2] == stage.store.inner.now * 10**9)
    stage.collect()
    assert engine.files(reader) == {b"file": b"first"}

    reader.abandon()
    engine.eventually(
        lambda: setattr(stage.store.inner, "now", stage.store.inner.now + DAY) or stage.collect().packs
    )
    assert stage.keys("packs/") == stage.keys("holds/") == []


def test_a_hold_renewed_too_late_does_not_stop_collection(stage, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    hold = holds.Hold(stage.place)
    root = hold.take(stage.place.read_live_drive).commit.root
    stage.write(b"first")
    stage.store.inner.now += DAY
    assert stage.collect().packs == 1
    hold.keep([root])
    stage.write(b"second")
    assert stage.collect().packs == 2


def test_a_reader_that_cannot_write_follows_even_when_its_commit_is_collected(stage):
    stage.write(b"first")

    def refuse(method, key):
        if "/holds/" in key and method == "put":
            raise errors.StoreUnavailable("access denied")

    stage.store.before = refuse
    reader = stage.reader(cache_limit=0, poll_interval=3600)
    stage.write(b"second")
    assert stage.collect().packs == 3
    assert reader.drive._session._look()
    assert reader.advance().everything
    assert (engine.files(reader), reader.status().fault) == ({b"file": b"second"}, None)
    assert verify.drive(*stage.at, NAME).faults == []


def test_a_long_verify_renews_its_hold(stage, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    drive = stage.open()
    for number in range(4):
        put(drive, b"%d" % number, b"content %d" % number)
        drive.flush()
    drive.close()

    def dawdle(method, key):
        if method == "get_range":
            stage.store.before = None
            catalog.trash(*stage.at, NAME)
            stage.store.inner.now += holds.LIFETIME * 0.9
            stage.collect(keep_trash=0)
            stage.store.before = dawdle

    stage.store.before = dawdle
    assert verify.drive(*stage.at, NAME) == verify.Verdict(files=4, bytes=36, faults=[])


def test_commits_that_share_pages_are_marked_once(stage):
    drive = stage.open()
    for number in range(5000):
        put(drive, b"file-%d" % number)
    drive.flush()
    for number in range(20):
        drive.write(2, 0, b"%d" % number)
        drive.flush()
        stage.snapshot(f"s{number}")
    with pytest.MonkeyPatch.context() as patch:
        unpacked, real = [], packs.unpack
        patch.setattr(packs, "unpack", lambda data, digest: unpacked.append(digest) or real(data, digest))
        patch.setattr("sandgate_agent.drive.transfer.uncached.PAGE_MEMORY", 0)
        stage.collect()
    assert 50 < len(unpacked) == len(set(unpacked))


def test_a_dead_collectors_ledger_stays_small(stage, monkeypatch):
    monkeypatch.setattr(gc_barrier, "MAX_COPIED", 2)
    token = gc_barrier.begin(stage.place)
    for number in range(3):
        stage.write(b"%d" % number)
        stage.snapshot(f"s{number}")
    with pytest.raises(gc_barrier.Overtaken):
        gc_barrier.end(stage.place, token)


@pytest.fixture
def furnished(stage):
    """One object of each kind, by the name of the kind; and garbage, and trash that is due."""
    keys = {}
    catalog.create(*stage.at, "deleted")
    catalog.trash(*stage.at, "deleted")
    stage.collect()
    stage.store.inner.now += 8 * DAY
    for kind in "garbage", "snapshot's page", "held page", "ousted page", "page":
        stage.write(random.Random(kind).randbytes(100))
        keys[kind] = stage.place.pack_key(packs.locate(stage.place.read_live_drive().commit.root).pack)
        if kind == "snapshot's page":
            stage.snapshot("one")
        elif kind == "held page":
            holds.Hold(stage.place).take(stage.place.read_live_drive)
        elif kind == "ousted page":
            stage.strand(b"work")
    keys |= {folder: stage.keys(f"{folder}/")[0] for folder in ("drives", "trash", "snapshots", "holds")}
    return keys | {"ledger": gc_barrier.key(stage.place)}


KINDS = ["drives", "trash", "snapshots", "holds", "ledger", "page", "snapshot's page", "ousted page"]


@pytest.mark.parametrize(
    ("kind", "harm"),
    [(kind, harm) for kind in [*KINDS, "held page"] for harm in ("flipped", "emptied", "version")]
    + [(kind, "missing") for kind in KINDS if "page" in kind]
    + [("garbage", "version")],
)
def test_what_cannot_be_read_stops_collection_before_it_deletes(stage, furnished, kind, harm):
    memory, key = stage.store.inner, furnished[kind]
    sound = memory.get(key).data
    data = bytearray(sound)
    data[5 if harm == "version" else 30] ^= 0x40
    memory.put(key, b"" if harm == "emptied" else bytes(data))
    if harm == "missing":
        memory.delete(key)
    stage.store.reset()
    with pytest.raises(errors.UnknownVersion if harm == "version" else errors.Damaged, match=key):
        stage.collect()
    assert not stage.store.calls["delete"]

    memory.put(key, sound)
    assert stage.collect().packs


@pytest.mark.parametrize("key", ["checkpoints/one", "drives/project/tail", "packs/index"])
def test_an_object_of_an_unknown_kind_stops_collection(stage, furnished, key):
    stage.store.put(f"namespaces/{NAMESPACE}/{key}", envelope.stamp(b"SGXX"))
    stage.store.reset()
    with pytest.raises(errors.Damaged, match=key):
        stage.collect()
    assert not stage.store.calls["delete"]


def test_a_snapshot_that_cannot_be_read_is_never_replaced(stage, furnished):
    stage.store.put(furnished["snapshots"], b"SGSN\0\2")
    for attempt in (
        lambda: stage.snapshot("one"),
        lambda: snapshots.list_all(*stage.at),
        lambda: snapshots.delete(*stage.at, "one", uid="uid-1"),
        lambda: forks.restore(*stage.at, NAME, snapshot="one", token="t"),
    ):
        with pytest.raises(errors.UnknownVersion):
            attempt()
    assert stage.store.get(furnished["snapshots"]).data == b"SGSN\0\2"
