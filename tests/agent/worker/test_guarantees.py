"""What a Drive promises about space, lost nodes, damage and readers, as a program sees it."""

import errno
import mmap
import os
import random
import shutil

import pytest
from agent.support import mounts
from agent.support.mounts import put, refused

from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount

MIB = 1 << 20
FLUSH = messages.Flush(directory="workspace")


def synced(path, content):
    with open(path, "wb", 0) as file:
        file.write(content)
        os.fsync(file.fileno())


def fill(path, acknowledged):
    rng = random.Random(0)
    with open(path, "ab", 0) as file:
        for _ in range(64):
            data = rng.randbytes(MIB // 8)
            acknowledged += data[: file.write(data)]


def test_a_full_journal_holds_a_writer_until_the_store_catches_up(faulty, home, background):
    ws = faulty.configure(drive=faulty.drive(journal_limit=MIB))
    put(ws, {"other": "readable"})
    (home / "slow-upload").touch()
    acknowledged = bytearray()
    filling = background(fill, ws / "big", acknowledged)
    while faulty.receive().volumes["workspace"].unpublished_bytes < MIB:
        pass
    assert (ws / "other").read_text() == "readable"
    assert (filling.done(), len(acknowledged) < 2 * MIB) == (False, True)
    (home / "slow-upload").unlink()
    filling.result(mounts.TIMEOUT)
    assert (len(acknowledged), (ws / "big").read_bytes() == acknowledged) == (8 * MIB, True)


def test_a_journal_that_stays_full_is_enospc_and_loses_nothing(start_worker, faulty, home):
    (home / "short-timeout").touch()
    ws = faulty.configure(drive=faulty.drive(journal_limit=MIB))
    (home / "failing-store").touch()
    acknowledged = bytearray()
    with refused(errno.ENOSPC):
        fill(ws / "big", acknowledged)
    (home / "failing-store").unlink()
    mounts.eventually(lambda: not faulty.errors_of(FLUSH))
    put(ws, {"after": "room again"})
    mounts.eventually(lambda: not faulty.errors_of(messages.Release()))
    successor = start_worker("next")
    kept = (successor.configure(drive=successor.drive()) / "big").read_bytes()
    assert (len(kept) > MIB // 2, kept == acknowledged) == (True, True)


def test_over_quota_only_growth_is_refused_and_deleting_frees_space(worker):
    ws = worker.configure(drive=worker.drive(quota=MIB))
    acknowledged = bytearray()
    with refused(errno.EDQUOT):
        fill(ws / "big", acknowledged)
    assert (os.stat(ws / "big").st_size, len(acknowledged), os.statvfs(ws).f_bavail) == (MIB, MIB, 0)
    with open(ws / "big", "r+b", 0) as file:
        file.write(b"in place")
    with open(ws / "sparse", "w+b", 0) as file:
        file.truncate(4096)
        with refused(errno.EDQUOT):
            os.posix_fallocate(file.fileno(), 0, 4096)
        with mmap.mmap(file.fileno(), 0) as pages:
            pages[0] = 1
            with refused(errno.EDQUOT):
                pages.flush()
    os.unlink(ws / "big")
    mounts.eventually(lambda: os.statvfs(ws).f_bavail)
    synced(ws / "next", bytes(MIB // 2))


def test_with_node_durability_fsync_needs_no_store_and_outlasts_the_worker(start_worker, faulty, home):
    ws = faulty.configure(drive=faulty.drive())
    (home / "failing-store").touch()
    synced(ws / "file", b"kept")
    faulty.close()
    assert (start_worker("next").configure(drive=faulty.drive()) / "file").read_text() == "kept"


def test_with_store_durability_what_fsync_confirmed_outlasts_the_node(start_worker, faulty, home):
    (home / "short-timeout").touch()
    ws = faulty.configure(drive=faulty.drive(durability="Store"))
    synced(ws / "confirmed", b"kept")
    (home / "failing-store").touch()
    with refused(errno.EIO):
        synced(ws / "unconfirmed", b"lost")
    faulty.close()
    shutil.rmtree(faulty.drive().state_dir)
    successor = start_worker("next", quiet=False)
    ws = successor.configure(drive=successor.drive(take_over=True))
    assert (ws / "confirmed").read_text() == "kept"


@pytest.mark.parametrize("harm", ["flipped", "cut", "missing"])
def test_damage_is_eio_and_a_fault_and_never_wrong_bytes(start_worker, worker, ws, home, harm):
    content = random.Random(0).randbytes(2 * MIB)
    put(ws, {"other": "whole"})
    assert worker.errors_of(FLUSH) == {}
    (ws / "file").write_bytes(content)
    worker.release()
    pack = max((file for file in (home / "store").rglob("*") if file.is_file()), key=os.path.getsize)
    data = bytearray(pack.read_bytes())
    data[len(data) // 2] ^= 1
    pack.unlink()
    if harm != "missing":
        pack.write_bytes(data if harm == "flipped" else data[: len(data) // 2])

    successor = start_worker("next", quiet=False)
    ws = successor.configure(drive=successor.drive())
    failures = set()
    with open(ws / "file", "rb", 0) as file:
        for offset in range(0, len(content), 1 << 16):
            try:
                assert os.pread(file.fileno(), 4096, offset) == content[offset : offset + 4096]
            except OSError as error:
                failures.add(error.errno)
    assert (failures, (ws / "other").read_text()) == ({errno.EIO}, "whole")
    while pack.name not in (successor.receive().volumes["workspace"].fault or ""):
        pass


def test_a_reader_sees_nothing_of_a_commit_until_all_of_it_is_stored(start_worker, faulty, home, background):
    ws = faulty.configure(drive=faulty.drive())
    names = [f"file-{number}" for number in range(50)]
    put(ws, {f"staged/{name}": "old" for name in names})
    os.rename(ws / "staged", ws / "live")
    assert faulty.errors_of(FLUSH) == {}
    reader = start_worker("reader")
    view = reader.configure(drive=reader.drive(writable=False))

    def versions():
        return [(view / "live" / name).read_text() for name in names]

    assert set(versions()) == {"old"}
    (home / "slow-upload").touch()
    put(ws, {f"staged/{name}": "newer" for name in names})
    mounts.rename2(ws / "staged", ws / "live", mounts.EXCHANGE)
    flushing = background(faulty.errors_of, FLUSH)
    mounts.eventually((home / "slow-upload.reached").exists)
    assert (os.listdir(view), set(versions())) == (["live"], {"old"})
    (home / "slow-upload").unlink()

    def caught_up():
        seen = versions()
        assert seen == ["old"] * seen.count("old") + ["newer"] * seen.count("newer")
        return seen[0] == "newer"

    mounts.eventually(caught_up)
    assert flushing.result(mounts.TIMEOUT) == {}
