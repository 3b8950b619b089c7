"""The table of the kernel's inodes stays small, and forgets nothing that has to be invalidated."""

import os
import random
import tracemalloc

import pytest
from agent.support import mounts
from agent.support.mounts import put, refused

from sandgate_agent.fuse.cache import inode_table
from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount

FILES = 300
SMALL_LIMITS = """
from sandgate_agent.fuse import invalidator
from sandgate_agent.fuse.cache import inode_table
from sandgate_agent.worker import process
assert invalidator.MAX_INVALIDATIONS_AT_ONCE  # so that a rename cannot turn the next line into a no-op
inode_table.InodeTable.__init__.__defaults__, invalidator.MAX_INVALIDATIONS_AT_ONCE = (1,), 7
process.main()
"""


def test_an_inode_takes_under_60_bytes():
    inodes, count = inode_table.InodeTable(open_buckets=8), 20_000
    tracemalloc.start()
    try:
        for number in range(count):
            inodes[1 << 50 | number] = inode_table.CachedInode(
                1, False, (1 << 50 | number // 100, b"file-%08d" % number)
            )
        used = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert used < 60 * count


def test_the_table_answers_as_a_dictionary_does():
    rng, inodes, model = random.Random(0), inode_table.InodeTable(open_buckets=2), {}
    for step in range(5000):
        ino = rng.randrange(300)
        assert inodes.get(ino) == model.get(ino)
        if rng.random() < 0.4:
            inodes.discard(ino)
            model.pop(ino, None)
        for side in (inodes, model):
            if known := side.get(ino):
                known.links = {*known.names(), (step, b"\xff")}
            elif step % 2:
                side[ino] = inode_table.CachedInode(step, False, (step, b"name"))
    assert dict(inodes.items()) == model


@pytest.fixture
def small_table(start_worker):
    return start_worker("cramped", program=("-c", SMALL_LIMITS))


def test_a_new_rule_binds_inodes_that_were_packed(small_table):
    ws = small_table.configure(drive=small_table.drive())
    put(ws, {f"{number}.key": "secret" for number in range(FILES)})
    with open(ws / "0.key", "rb", 0) as file:
        file.read(1)
        assert all(os.stat(path) for path in ws.iterdir())
        small_table.rules("rw **", "deny *.key")
        with refused():
            file.read(1)
    for number in range(FILES):
        with refused():
            os.stat(ws / f"{number}.key")


def test_a_commit_reaches_a_readers_inodes_that_were_packed(small_table, worker, ws):
    put(ws, {str(number): "old" for number in range(FILES)})
    assert worker.errors_of(messages.Flush(directory="workspace")) == {}
    view = small_table.configure(drive=small_table.drive(writable=False))

    def contents():
        return {(view / str(number)).read_text() for number in range(FILES)}

    assert contents() == {"old"}
    for number in range(FILES):
        with open(ws / str(number), "r+") as file:
            file.write("new")
    mounts.eventually(lambda: contents() == {"new"})
