"""A reader follows the writer's commits, under its own grant and rules."""

import errno
import os
import shutil
import subprocess
import sys
import time

import pytest
from agent.support import mounts
from agent.support.mounts import eventually, put, refused

pytestmark = [pytest.mark.mount, pytest.mark.transports("write-cache")]


@pytest.fixture
def follow(start_worker, worker, ws):
    """Starts a reader that shows all that has been written so far."""
    reader = start_worker("reader")
    worker.configure(drive=worker.drive(durability="Store"))

    def publish():
        fd = os.open(ws, os.O_RDONLY)
        os.fsync(fd)
        os.close(fd)

    def start(*rules, scope="/"):
        publish()
        layers = (mounts.layer(*rules),) if rules else ()
        return reader.configure(drive=reader.drive(writable=False, scope=scope), layers=layers)

    return start


def readable(file):
    return mounts.errno_of(os.pread, file.fileno(), 1, 0) == 0


def test_a_reader_sees_changes_to_what_it_had_cached(follow, ws):
    put(ws, {"changed": "old", "removed": "", "dir/moved": "moved"})
    view = follow()
    assert ((view / "changed").read_text(), (view / "dir/moved").read_text()) == ("old", "moved")
    assert ((view / "removed").exists(), (view / "added").exists()) == (True, False)
    times = os.stat(ws / "changed")
    put(ws, {"changed": "new", "added": ""})
    os.utime(ws / "changed", ns=(times.st_atime_ns, times.st_mtime_ns))
    os.unlink(ws / "removed")
    os.rename(ws / "dir", ws / "renamed")
    eventually(lambda: (view / "changed").read_text() == "new" and (view / "added").exists())
    eventually(lambda: not (view / "removed").exists() and not (view / "dir").exists())
    assert (view / "renamed/moved").read_text() == "moved"


def test_a_reader_keeps_an_open_file_that_the_writer_deletes(follow, ws):
    put(ws, {"dir/file": "kept"})
    view = follow("ro **")
    with open(view / "dir/file") as file:
        shutil.rmtree(ws / "dir")
        eventually(lambda: not (view / "dir").exists())
        assert file.read() == "kept"


def test_a_missing_scope_is_empty_until_it_appears_and_again_when_it_leaves(follow, ws):
    view = follow(scope="/reports/2026")
    assert (os.listdir(view), (view / "q1").exists()) == ([], False)
    with refused(errno.EROFS):
        os.mkdir(view / "a")
    put(ws, {"reports/2026/q1": "figures"})
    eventually((view / "q1").exists)
    with open(view / "q1") as file:
        assert file.read() == "figures"
        os.rename(ws / "reports", ws / "private")
        os.symlink("private", ws / "reports")
        eventually(lambda: not readable(file))
    assert (os.listdir(view), (view / "q1").exists()) == ([], False)


def test_an_open_file_is_lost_when_the_writer_moves_its_directory_under_a_deny(follow, ws):
    put(ws, {"public/deep/file": "x"})
    view = follow("ro **", "deny private")
    with open(view / "public/deep/file") as file:
        assert readable(file)
        os.rename(ws / "public", ws / "private")
        eventually(lambda: not readable(file))


def test_an_open_file_is_lost_when_the_writer_moves_its_other_name_under_a_deny(follow, ws):
    put(ws, {"unseen/deep/file": "x"})
    os.link(ws / "unseen/deep/file", ws / "alias")
    view = follow("ro **", "deny private")
    with open(view / "alias") as file:
        assert readable(file)
        os.rename(ws / "unseen", ws / "private")
        eventually(lambda: not readable(file))


def test_a_file_that_was_moved_under_a_deny_stays_lost_when_it_is_deleted(follow, ws):
    put(ws, {"file": "public", "private/other": "", "marker": ""})
    view = follow("ro **", "deny private")
    with open(view / "file") as file:
        os.rename(ws / "file", ws / "private/file")
        put(ws, {"private/file": "secret"})
        os.unlink(ws / "marker")
        eventually(lambda: os.listdir(view) == [])
        shutil.rmtree(ws / "private")
        put(ws, {"marker": ""})
        eventually((view / "marker").exists)
        assert not readable(file)


FOLLOWER = """
import os, sys
file, seen = os.open(sys.argv[1], os.O_RDONLY), 0
while True:
    asked = os.fstat(file).st_size - seen if sys.argv[2] == "size" else 128
    found = os.pread(file, asked, seen)
    assert set(found) <= set(b"x!") and len(found) % 128 == 0, (seen, found)
    assert sys.argv[2] != "size" or len(found) == asked, (seen, asked, found)
    seen += len(found)
    if found.endswith(b"!"):
        break
"""


def test_whoever_follows_a_growing_file_sees_only_what_was_written(follow, ws):
    put(ws, {"log": "x" * 128})
    command = [sys.executable, "-c", FOLLOWER, follow() / "log"]
    followers = [subprocess.Popen([*command, way]) for way in ("size", "blind")]
    try:
        with open(ws / "log", "ab", 0) as log:
            for byte in b"x" * 60 + b"!":
                log.write(bytes([byte]) * 128)
                os.fsync(log.fileno())
                time.sleep(0.05)
        assert [each.wait(30) for each in followers] == [0, 0]
    finally:
        for each in followers:
            each.kill()
