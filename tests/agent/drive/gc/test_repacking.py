"""Repacking frees the dead part of a pack, and nobody who reads the rest can tell."""

import itertools
import random

import pytest
from agent.support import engine
from agent.support.engine import NAME, ROOT
from agent.support.history import METADATA, Scheduler

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import packs, repacked
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import forks, holds, verify
from sandgate_agent.drive.transfer import blobs, pack_reader, uncached
from sandgate_agent.drive.tree.view import View

ALL = 500  # more requests than any actor makes


def fill(history, count=8, size=2000):
    """Files whose chunks share one pack."""
    files = {b"%d" % number: random.Random(number).randbytes(size) for number in range(count)}
    drive = history.open(cache_limit=0)
    for name, data in files.items():
        engine.put(drive, name, data)
    drive.close()
    return files


def remove(history, files, *names):
    drive = history.open(cache_limit=0)
    for name in names:
        drive.unlink(ROOT, name)
        del files[name]
    drive.close()


def repacked_keys(history):
    return [key for key in history.keys("packs/") if key.endswith(repacked.SUFFIX)]


def stored_bytes(history):
    return sum(len(history.store.inner.get(key).data) for key in history.keys("packs/"))


@pytest.mark.parametrize("size", [2000, 700_000])
def test_a_pack_shrinks_again_and_again_under_a_reader_that_remembers_it(history, size):
    files = fill(history, size=size)
    source = blobs.BlobSource(history.location, None)
    for names in (b"0", b"3", b"4"), (b"1", b"7"), (b"5",):
        remove(history, files, *names)
        before = stored_bytes(history)
        assert history.collect().bytes == before - stored_bytes(history)
        assert stored_bytes(history) < 1.25 * size * len(files)
        source.clear_memory()
        view = View(source, history.location.read_live_drive().commit, wait=True)
        assert {name: view.read(2 + int(name), 0, size) for name in files} == history.published() == files
    assert history.collect() == (0, 0)
    remove(history, files, *list(files))
    history.collect()
    assert stored_bytes(history) < 500


def test_any_range_reads_as_it_did_with_zeros_for_the_dead(history, monkeypatch):
    monkeypatch.setattr(pack_reader, "FIRST_READ", 40)
    chance, made = random.Random(0), []
    packer = packs.Packer(lambda *pack: made.extend(pack), bool)
    live = [packs.parse_ref(packer.add(chance.randbytes(chance.randrange(8, 60)))) for _ in range(40)]
    packer.finish()
    (pack, original), reader = made, pack_reader.PackReader(history.location)
    while len(live) > 1:
        live = chance.sample(live, len(live) * 2 // 3)
        kept = {each.offset: original[each.offset : each.offset + each.length] for each in live}
        history.store.put(history.location.repacked_key(pack), repacked.encode(kept))
        wanted = bytearray(original[:6].ljust(max(each.offset + each.length for each in live), b"\0"))
        for offset, blob in kept.items():
            wanted[offset : offset + len(blob)] = blob
        assert reader.read(pack, 0, len(original)) == wanted
        for _ in range(100):
            offset, length = chance.randrange(len(original)) // chance.choice([1, 300]), chance.randrange(200)
            for each in reader, pack_reader.PackReader(history.location):
                assert each.read(pack, offset, length) == wanted[offset : offset + length]
    history.store.delete(history.location.repacked_key(pack))
    assert reader.read(pack, 0, len(original)) is None


def test_a_pack_stays_whole_if_it_is_new_or_nearly_all_live_or_repacking_is_off(history):
    files = fill(history, count=20)
    remove(history, files, b"0")
    history.collect()
    remove(history, files, *list(files)[:10])
    history.collect(min_age=60)
    collect.run(*history.at, min_age=0)
    assert not repacked_keys(history)
    history.collect()
    assert repacked_keys(history)


def test_what_a_snapshot_or_a_hold_reaches_is_kept(history):
    files = fill(history)
    remove(history, files, b"0", b"1", b"2")
    commits = [(history.snapshot("one").commit, dict(files))]
    remove(history, files, b"3")
    commits.append((holds.Hold(history.location).take(history.location.read_live_drive).commit, dict(files)))
    remove(history, files, b"4", b"5", b"6")
    history.collect()
    assert repacked_keys(history)
    for commit, wanted in commits:
        assert engine.files_in(history.location, commit) == wanted


def test_a_late_hold_on_a_page_that_was_repacked_away_does_not_stop_collection(history):
    drive = history.open(cache_limit=0)
    inodes = [engine.put(drive, b"file-%d" % number) for number in range(600)]
    drive.flush()
    root = history.location.read_live_drive().commit.root
    for ino in inodes[:400]:
        drive.write(ino, 0, b"x")
    drive.close()
    history.collect()
    assert history.location.repacked_key(uncached.pack_of(root)) in repacked_keys(history)
    with pytest.raises(uncached.MissingPack):
        uncached.StoreReader(history.location).page(root)
    holds.Hold(history.location).keep([root])
    history.collect()
    assert verify.drive(*history.at, NAME).faults == []


@pytest.mark.parametrize("fault", ["corrupt read", "full disk"])
def test_the_original_stays_unless_a_sound_copy_was_stored(history, fault):
    files = fill(history)
    remove(history, files, b"0", b"1", b"2")

    def corrupt(method, key, result):
        return result[:-1] + b"?" if method == "get_range" and len(result or b"") == 6 + 8 * 2001 else result

    def refuse(method, key):
        if method == "put" and key.endswith(repacked.SUFFIX):
            raise errors.StoreFull("the disk is full")

    history.store.before, history.store.after = (refuse, None) if fault == "full disk" else (None, corrupt)
    assert history.collect().packs
    history.store.before = history.store.after = None
    assert (repacked_keys(history), history.published()) == ([], files)


@pytest.mark.parametrize(
    ("harm", "fault"),
    [
        (lambda data: data[:5] + b"\2" + data[6:], "format version 2"),
        (lambda data: data[:20] + b"\xff" + data[21:], "fails its checksum"),
        (lambda data: data[:14] + b"\xff" + data[15:], "fails its checksum"),
        (lambda data: data[:10], "cut short"),
        (lambda data: data[:-1], "fails its hash"),
    ],
)
def test_damage_to_a_repacked_pack_is_reported(history, harm, fault):
    remove(history, fill(history), b"0", b"1", b"2")
    history.collect()
    (key,) = repacked_keys(history)
    history.store.put(key, harm(history.store.get(key).data))
    assert fault in verify.drive(*history.at, NAME).faults[0]


def test_a_collector_that_is_frozen_at_any_step_undoes_nothing_of_a_later_one(history):
    files = fill(history)
    remove(history, files, b"0", b"1", b"2")
    objects = dict(history.store.inner.objects)

    def later(own):
        remove(own, dict(files), b"3", b"4")
        own.collect()

    wanted = {name: files[name] for name in (b"5", b"6", b"7")}
    for steps in range(Scheduler(history, [lambda own: own.collect()], []).requests[0] + 2):
        history.store.inner.objects = dict(objects)
        Scheduler(history, [lambda own: own.collect(), later], [0] * steps + [1] * ALL)
        assert history.published() == wanted
        history.collect()
        assert history.published() == wanted
        assert stored_bytes(history) < 1.25 * 2000 * len(wanted)


def test_a_fork_a_writer_a_reader_and_two_collectors_take_random_turns(history):
    files = fill(history)
    remove(history, files, b"0", b"1", b"2")
    objects = dict(history.store.inner.objects)
    fewer = {name: files[name] for name in (b"5", b"6", b"7")}
    actors = [
        lambda own: forks.from_drive(*own.at, "copy", drive=NAME, metadata=METADATA),
        lambda own: remove(own, dict(files), b"3", b"4"),
        lambda own: verify.drive(*own.at, NAME).faults,
        *[lambda own: own.collect()] * 2,
    ]
    for seed in range(60):
        history.store.inner.objects, chance = dict(objects), random.Random(seed)
        bursts = [[chance.randrange(len(actors))] * chance.choice([1, 2, 4, 8, 30]) for _ in range(60)]
        assert Scheduler(history, actors, itertools.chain(*bursts)).results[2] == []
        copy = history.location.drive("copy").read_live_drive().commit
        assert engine.files_in(history.location, copy) in (files, fewer)
        assert history.published() == fewer
