"""A checkpoint does little for what has not changed, and still misses nothing that has."""

import os
import random
import shutil
import tracemalloc

import pytest
from agent.support import overlays
from agent.support.engine import NAMESPACE
from agent.support.overlays import FLAVOURS, PART

from sandgate_agent.checkpoints import checkpoint_store, taking
from sandgate_agent.checkpoints.host import content, stat_cache
from sandgate_agent.checkpoints.transfer import sink
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import checkpoint_slots


@pytest.fixture
def work(monkeypatch):
    """A word for each file that is read, and each page that is built."""
    done, read, add_page = [], content.read, sink.Sink.add_page
    monkeypatch.setattr(content, "read", lambda *args: done.append("file") or read(*args))
    monkeypatch.setattr(sink.Sink, "add_page", lambda *args: done.append("page") or add_page(*args))
    return done


def filled(host, flavour=overlays.PLAIN, files=900):
    """Many runs and pages, with a hard link across them, a whiteout and a replaced directory."""
    box = host.container(flavour)
    box.sh("mkdir a b c; rm etc/motd; rm -r usr/share; mkdir usr/share; echo own > usr/share/own")
    for number in range(files):
        (box.root / "abc"[number % 3] / f"{number:04}").write_bytes(b"%20d" % number)
    box.sh("ln a/0000 c/twin; ln -s 0001 b/link; mkfifo b/pipe")
    overlays.settle()
    return box


def commit_of(host, name):
    commit = checkpoint_slots.require(host.checkpoints.location, name)[PART].commit
    return commit.root, commit.inodes, commit.used_bytes, commit.next_inode


def assert_exact(host, box, name):
    """It restores to the source, and is the very commit that a checkpoint with no stat cache gives."""
    assert host.restore(name).state() == box.state()
    assert host.faults(name) == []
    kept, box.stat_cache = box.stat_cache, taking.StatCache()
    assert host.take(box, f"{name}-again", name).uploaded_bytes == 0
    assert commit_of(host, f"{name}-again") == commit_of(host, name)
    box.stat_cache = kept


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_an_unchanged_tree_reads_no_content_and_writes_only_its_slot(host, work, flavour):
    box = filled(host, flavour)
    host.take(box, "one")
    pages = work.count("page")
    work.clear()
    host.store.reset()

    assert host.take(box, "two", "one").uploaded_bytes == 0

    assert work == ["page"]  # the root
    assert pages > 10
    assert host.store.uploaded < 2000
    assert commit_of(host, "two") == commit_of(host, "one")
    assert host.restore("two").state() == box.state()


def test_one_edit_reads_one_file_and_builds_few_pages(host, work):
    box = filled(host)
    host.take(box, "one")
    box.sh("echo edited > b/0451")
    overlays.settle()
    work.clear()

    host.take(box, "two", "one")

    assert work.count("file") == 1
    assert work.count("page") <= 4
    assert_exact(host, box, "two")


CHANGES = {
    "content of the same size and mtime": "cp -p b/0451 t; printf x 1<> b/0451; touch -r t b/0451; rm t",
    "a replacement of the same size and mtime": "printf %20s x > t; touch -r b/0451 t; mv t b/0451",
    "two files swapped": "mv b/0451 t; mv b/0454 b/0451; mv t b/0454",
    "mode and owner": "chmod 600 b/0451; chown -h 3:4 b/link; chmod 700 c",
    "a symlink's target": "ln -sfn 0004 b/link",
    "a write through another name": "echo more >> c/twin",
    "a new hard link": "ln b/0451 a/also",
    "a lost first name": "rm a/0000",
    "a lost second name": "rm c/twin",
    "a broken hard link": "cp -p c/twin t; mv t c/twin",
    "a new whiteout": "rm etc/hosts",
    "a file over a whiteout": "echo back > etc/motd",
    "a replaced directory": "rm -r etc; mkdir etc",
    "a renamed directory": "mv a b/moved",
    "a file that becomes a directory": "rm b/0451; mkdir b/0451; echo in > b/0451/file",
    "a directory that becomes a file": "rm -r c; echo file > c",
    "whole runs deleted": "rm b/0[0-6]*",
    "a run that overflows": "for n in $(seq 300); do echo $n > b/0451-$n; done",
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_among_unchanged_files_is_caught(host, change):
    box = filled(host)
    host.take(box, "one")
    box.sh(CHANGES[change])
    overlays.settle()
    host.take(box, "two", "one")

    assert_exact(host, box, "two")


def test_changes_between_the_passes_are_caught(host):
    box = filled(host)
    host.take(box, "one")
    script = "; ".join(list(CHANGES.values())[:8])
    host.take(box, "two", "one", between=lambda: box.sh(script))
    host.take(box, "three", "two")

    assert host.restore("two").state() == box.state()
    assert_exact(host, box, "three")


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_partial_rebuilds_stays_exact(host, seed):
    box, rng = filled(host, FLAVOURS[seed]), random.Random(seed)
    host.take(box, "0")
    for step in range(1, 5):
        for _ in range(rng.choice([1, 5, 60])):
            old = rng.choice(sorted((box.root / rng.choice("abc")).glob("0*")))
            new = box.root / rng.choice("abc") / f"{rng.randrange(1000):04}-{rng.getrandbits(32)}"
            rng.choice([os.rename, os.link, shutil.copy, lambda old, _: os.unlink(old)])(old, new)
        overlays.settle()
        host.take(box, str(step), str(step - 1))
        assert_exact(host, box, str(step))


def test_the_stat_cache_of_a_later_checkpoint_is_not_trusted_for_an_earlier_base(host):
    box = filled(host)
    host.take(box, "one")
    box.sh("echo edited > b/0451; rm a/0003")
    overlays.settle()
    host.take(box, "two", "one")
    checkpoint_store.delete(host.store, NAMESPACE, "two")
    collect.run(host.store, NAMESPACE, min_age=0, repack=True)

    host.take(box, "three", "one")

    assert_exact(host, box, "three")


def test_what_an_abandoned_checkpoint_read_is_read_again(host):
    box = filled(host)
    host.take(box, "one")
    box.sh("echo edited > b/0451")
    overlays.settle()
    builder = host.builder(box, "abandoned", "one")
    builder.add(PART, box.source, live=True)
    builder.close()
    collect.run(host.store, NAMESPACE, min_age=0)

    host.take(box, "two", "one")

    assert_exact(host, box, "two")


@pytest.mark.parametrize("limit", [0, 6000])
def test_a_full_stat_cache_costs_only_reading(host, work, monkeypatch, limit):
    monkeypatch.setattr(stat_cache, "PART_BYTES", limit)
    box = filled(host)
    host.take(box, "one")
    box.sh("echo edited > b/0451")
    work.clear()
    host.take(box, "two", "one")

    assert work.count("file") > 500
    assert_exact(host, box, "two")


def test_a_pod_keeps_little_memory_for_each_file(host):
    box = filled(host, files=3000)
    tracemalloc.start()
    host.callback(tracemalloc.stop)
    host.take(box, "one")
    before = tracemalloc.get_traced_memory()[0]
    box.stat_cache.memories.clear()

    assert 0 < before - tracemalloc.get_traced_memory()[0] < 3000 * 120


def test_small_files_make_small_packs_and_large_files_full_ones(host):
    def largest_pack():
        return max(each.stat().st_size for each in host.path.glob("store/namespaces/*/packs/*/*"))

    box = host.container()
    for number in range(1200):
        (box.root / str(number)).write_bytes(random.randbytes(4096))
    host.take(box, "one")
    assert largest_pack() < 3 << 20

    (box.root / "big").write_bytes(random.randbytes(20 << 20))
    host.take(box, "two", "one")
    assert largest_pack() >= 8 << 20
    assert host.restore("two").state() == box.state()
