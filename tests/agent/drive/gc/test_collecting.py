"""What collection deletes, what it keeps, and what stops it."""

import random

import pytest
from agent.support import engine
from agent.support.engine import NAME, NAMESPACE, ROOT, put
from agent.support.history import (
    DAY,
    METADATA,
)

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog, forks, gc_barrier, holds, snapshots, verify
from sandgate_agent.drive.tree import commits
from sandgate_agent.store import envelope


def test_garbage_goes_once_it_is_old_by_the_stores_clock(history):
    for data in b"first", b"second":
        history.write(data)
    history.store.inner.now += 3599
    assert collect.run(*history.at) == (0, 0)
    history.store.inner.now += 2
    before = history.store.list(f"namespaces/{NAMESPACE}/packs/")
    collected = collect.run(*history.at)
    kept = history.keys("packs/")
    assert collected == (2, sum(each.size for each in before if each.key not in kept))
    assert (len(kept), history.contents()) == (1, {NAME: b"second"})


def test_namespaces_are_found_without_listing_packs_and_collected_apart(history):
    catalog.create(history.store, f"{NAMESPACE}2", NAME)
    listed = []
    history.store.after = lambda method, key, result: listed.extend(result) or result
    assert collect.namespaces(history.store) == [NAMESPACE, f"{NAMESPACE}2"]
    assert len(listed) == 2
    history.store.after = None
    assert history.collect() == (0, 0)


def test_a_snapshot_keeps_its_data_until_it_is_deleted(history):
    history.write(b"first")
    history.snapshot("one")
    history.write(b"second")
    history.collect()
    assert history.contents()["@one"] == b"first"
    snapshots.delete(*history.at, "one", uid="uid-1")
    assert history.collect().packs == 1


def test_the_trash_lasts_seven_days_and_cannot_be_revived(history):
    history.write(b"precious")
    catalog.trash(*history.at, NAME)
    (entry,) = catalog.list_trash(*history.at, NAME)
    history.store.inner.now += 7 * DAY - 1
    history.collect()
    assert history.files_of(entry.commit) == b"precious"
    history.store.inner.now += 2
    history.collect()
    assert history.keys("packs/") == history.keys("trash/") == []

    catalog.copy_to_trash(history.location, head.Head(trashed=entry))  # a deleter that was frozen all week
    assert catalog.list_trash(*history.at, NAME) == []
    with pytest.raises(errors.NotInTrash):
        forks.from_trash(*history.at, NAME, drive=NAME, born=entry.born, metadata=METADATA)
    history.collect()
    assert history.keys("trash/") == []


def test_a_reader_keeps_what_it_shows_and_the_deleted_files_that_it_has_open(history):
    drive = history.open()
    ino = put(drive, b"open", b"pinned")
    drive.flush()
    reader = history.reader(on_commit=lambda: None, cache_limit=0)
    reader.hold(ino)
    drive.unlink(ROOT, b"open")
    history.change(drive, b"shown")
    drive.flush()
    engine.eventually(reader.advance)
    history.change(drive, b"newest")
    drive.close()
    history.collect()
    assert (engine.content(reader, ino), engine.files(reader)) == (b"pinned", {b"file": b"shown"})

    reader.release(ino)
    engine.eventually(reader.advance)
    engine.eventually(lambda: history.collect() and len(history.keys("packs/")) == 2)
    reader.close()
    assert history.keys("holds/") == []


def test_a_hold_lapses_unless_it_is_renewed(history, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    history.write(b"first")
    reader = history.reader(cache_limit=0)
    catalog.trash(*history.at, NAME)
    history.store.inner.now += 8 * DAY
    (key,) = history.keys("holds/")
    engine.eventually(lambda: history.store.inner.objects[key][2] == history.store.inner.now * 10**9)
    history.collect()
    assert engine.files(reader) == {b"file": b"first"}

    reader.abandon()
    engine.eventually(
        lambda: setattr(history.store.inner, "now", history.store.inner.now + DAY) or history.collect().packs
    )
    assert history.keys("packs/") == history.keys("holds/") == []


def test_a_hold_renewed_too_late_does_not_stop_collection(history, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    hold = holds.Hold(history.location)
    root = hold.take(history.location.read_live_drive).commit.root
    history.write(b"first")
    history.store.inner.now += DAY
    assert history.collect().packs == 1
    hold.keep([root])
    history.write(b"second")
    assert history.collect().packs == 1


def test_a_reader_that_cannot_write_follows_even_when_its_commit_is_collected(history):
    history.write(b"first")

    def refuse(method, key):
        if "/holds/" in key and method == "put":
            raise errors.StoreUnavailable("access denied")

    history.store.before = refuse
    reader = history.reader(cache_limit=0, poll_interval=3600)
    history.write(b"second")
    assert history.collect().packs == 2
    assert reader.drive._session._poll_head()
    assert reader.advance().everything
    assert (engine.files(reader), reader.status().fault) == ({b"file": b"second"}, None)
    assert verify.drive(*history.at, NAME).faults == []


def test_a_long_verify_renews_its_hold(history, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    drive = history.open()
    for number in range(4):
        put(drive, b"%d" % number, b"content %d" % number)
        drive.flush()
    drive.close()

    def slow_down(method, key):
        if method == "get_range":
            history.store.before = None
            catalog.trash(*history.at, NAME)
            history.store.inner.now += holds.LIFETIME * 0.3  # a repacked blob can take three requests
            history.collect(keep_trash=0)
            history.store.before = slow_down

    history.store.before = slow_down
    assert verify.drive(*history.at, NAME) == verify.Verdict(files=4, bytes=36, faults=[])


def test_commits_that_share_pages_are_marked_once(history):
    drive = history.open()
    for number in range(5000):
        put(drive, b"file-%d" % number)
    drive.flush()
    for number in range(20):
        drive.write(2, 0, b"%d" % number)
        drive.flush()
        history.snapshot(f"s{number}")
    with pytest.MonkeyPatch.context() as patch:
        unpacked, real = [], packs.unpack
        patch.setattr(packs, "unpack", lambda data, digest: unpacked.append(digest) or real(data, digest))
        patch.setattr("sandgate_agent.drive.transfer.uncached.PAGE_MEMORY", 0)
        history.collect()
    assert 50 < len(unpacked) == len(set(unpacked))


def test_a_dead_collectors_barrier_stays_small(history, monkeypatch):
    monkeypatch.setattr(gc_barrier, "MAX_COPIED", 2)
    token = gc_barrier.begin_round(history.location)
    for number in range(3):
        history.write(b"%d" % number)
        history.snapshot(f"s{number}")
    with pytest.raises(gc_barrier.Overtaken):
        gc_barrier.end_round(history.location, token)


@pytest.fixture
def one_of_each(history, monkeypatch):
    """One object of each kind, by the name of the kind; and garbage, and trash that is due."""
    monkeypatch.setattr(commits, "_SMALL_PACK", 0)  # so that a pack starts with a page
    keys = {}
    catalog.create(*history.at, "deleted")
    catalog.trash(*history.at, "deleted")
    history.collect()
    history.store.inner.now += 8 * DAY
    for kind in "garbage", "snapshot's page", "held page", "ousted page", "page":
        history.write(random.Random(kind).randbytes(100))
        keys[kind] = history.location.pack_key(
            packs.parse_ref(history.location.read_live_drive().commit.root).pack
        )
        if kind == "snapshot's page":
            history.snapshot("one")
        elif kind == "held page":
            holds.Hold(history.location).take(history.location.read_live_drive)
        elif kind == "ousted page":
            history.leave_fenced_journal(b"work")
    keys |= {folder: history.keys(f"{folder}/")[0] for folder in ("drives", "trash", "snapshots", "holds")}
    return keys | {"ledger": gc_barrier.key(history.location)}


KINDS = ["drives", "trash", "snapshots", "holds", "ledger", "page", "snapshot's page", "ousted page"]


@pytest.mark.parametrize(
    ("kind", "harm"),
    [(kind, harm) for kind in [*KINDS, "held page"] for harm in ("flipped", "emptied", "version")]
    + [(kind, "missing") for kind in KINDS if "page" in kind]
    + [("garbage", "version")],
)
def test_what_cannot_be_read_stops_collection_before_it_deletes(history, one_of_each, kind, harm):
    memory, key = history.store.inner, one_of_each[kind]
    sound = memory.get(key).data
    data = bytearray(sound)
    data[5 if harm == "version" else 30] ^= 0x40
    memory.put(key, b"" if harm == "emptied" else bytes(data))
    if harm == "missing":
        memory.delete(key)
    history.store.reset()
    with pytest.raises(errors.UnknownVersion if harm == "version" else errors.Damaged, match=key):
        history.collect()
    assert not history.store.calls["delete_many"]

    memory.put(key, sound)
    assert history.collect().packs


@pytest.mark.parametrize("key", ["checkpoints/one", "drives/project/tail", "packs/index"])
def test_an_object_of_an_unknown_kind_stops_collection(history, one_of_each, key):
    history.store.put(f"namespaces/{NAMESPACE}/{key}", envelope.stamp(b"SGXX"))
    history.store.reset()
    with pytest.raises(errors.Damaged, match=key):
        history.collect()
    assert not history.store.calls["delete_many"]


def test_a_snapshot_that_cannot_be_read_is_never_replaced(history, one_of_each):
    history.store.put(one_of_each["snapshots"], b"SGSN\0\2")
    for attempt in (
        lambda: history.snapshot("one"),
        lambda: snapshots.list_all(*history.at),
        lambda: snapshots.delete(*history.at, "one", uid="uid-1"),
        lambda: forks.restore(*history.at, NAME, snapshot="one", token="t"),
    ):
        with pytest.raises(errors.UnknownVersion):
            attempt()
    assert history.store.get(one_of_each["snapshots"]).data == b"SGSN\0\2"
