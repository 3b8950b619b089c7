"""The mount keeps answering through bugs, slow stores, slow disks and busy callers."""

import errno
import os
import threading

import pytest
from agent.support import mounts
from agent.support.mounts import put, refused

from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount

CONTENT = "cold " * 100_000


@pytest.fixture
def cold(worker, ws):
    """A Drive whose content no other worker has fetched."""
    put(ws, {"cold": CONTENT})
    worker.release()


def test_a_handlers_exception_is_eio_and_the_mount_lives_on(faulty):
    ws = faulty.configure(drive=faulty.drive())
    with refused(errno.EIO):
        os.stat(ws / "bug")
    put(ws, {"after": "fine"})
    assert (ws / "after").read_text() == "fine"
    assert "ZeroDivisionError" in faulty.log.read_text()


def test_a_wait_on_the_store_stalls_no_other_request(cold, faulty, home, background):
    ws = faulty.configure(drive=faulty.drive())
    os.listdir(ws)
    (home / "slow-store").touch()
    reading = background((ws / "cold").read_text)
    mounts.eventually((home / "slow-store.reached").exists)
    put(ws, {"other": "answered"})
    assert (ws / "other").read_text() == "answered"
    assert not reading.done()
    (home / "slow-store").unlink()
    assert reading.result(mounts.TIMEOUT) == CONTENT


def test_a_wait_on_the_store_has_a_deadline(cold, faulty, home):
    (home / "short-timeout").touch()
    ws = faulty.configure(drive=faulty.drive())
    os.listdir(ws)
    (home / "slow-store").touch()
    with refused(errno.EIO):
        (ws / "cold").read_text()
    (home / "slow-store").unlink()
    assert (ws / "cold").read_text() == CONTENT


def test_a_read_that_waited_for_the_store_meets_the_rules_of_when_it_ends(cold, faulty, home, background):
    ws = faulty.configure(drive=faulty.drive())
    os.listdir(ws)
    (home / "slow-store").touch()
    reading = background((ws / "cold").read_text)
    mounts.eventually((home / "slow-store.reached").exists)
    changing = background(faulty.rules, "rw **", "deny cold")
    mounts.eventually(lambda: faulty.records(operation="rules"))
    (home / "slow-store").unlink()
    changing.result(mounts.TIMEOUT)
    with refused():
        reading.result(mounts.TIMEOUT)


def test_a_slow_fsync_stalls_no_other_request(faulty, home, background):
    ws = faulty.configure(drive=faulty.drive())
    with open(ws / "file", "w") as file:
        (home / "slow-disk").touch()
        syncing = background(os.fsync, file.fileno())
        mounts.eventually((home / "slow-disk.reached").exists)
        put(ws, {"other": "answered"})
        assert not syncing.done()
        (home / "slow-disk").unlink()
        syncing.result(mounts.TIMEOUT)


def test_a_failed_release_keeps_the_data_and_can_be_sent_again(start_worker, faulty, home):
    (home / "short-timeout").touch()
    ws = faulty.configure(drive=faulty.drive())
    (home / "failing-store").touch()
    put(ws, {"file": "kept"})
    assert "switched off" in faulty.errors_of(messages.Release())["workspace"]
    with refused(errno.ESTALE):
        os.listdir(ws)
    (home / "failing-store").unlink()
    mounts.eventually(lambda: not faulty.errors_of(messages.Release()))
    successor = start_worker("next")
    assert (successor.configure(drive=successor.drive()) / "file").read_text() == "kept"


def test_flush_waits_for_the_store_while_the_pod_runs_on(start_worker, faulty, home, background):
    ws = faulty.configure(drive=faulty.drive())
    (home / "slow-upload").touch()
    put(ws, {"file": "before"})
    flushing = background(faulty.errors_of, messages.Flush(directory="workspace"))
    mounts.eventually((home / "slow-upload.reached").exists)
    put(ws, {"other": "answered"})
    assert not flushing.done()
    (home / "slow-upload").unlink()
    assert flushing.result(mounts.TIMEOUT) == {}
    faulty.process.kill()
    reader = start_worker("reader")
    assert (reader.configure(drive=reader.drive(writable=False)) / "file").read_text() == "before"


def test_a_flush_that_cannot_publish_says_why(faulty, home):
    (home / "short-timeout").touch()
    ws = faulty.configure(drive=faulty.drive())
    (home / "failing-store").touch()
    put(ws, {"file": "kept"})
    assert "switched off" in faulty.errors_of(messages.Flush(directory="workspace"))["workspace"]
    assert "not a volume" in faulty.errors_of(messages.Flush(directory="other"))["other"]


def test_invalidation_neither_deadlocks_nor_trips_on_what_the_kernel_forgot(worker, ws, background):
    stop = threading.Event()

    def churn(name):
        rounds = 0
        while not stop.is_set():
            mounts.errno_of(put, ws, {f"dir/{name}": "x" * 10_000})
            mounts.errno_of(os.rename, ws / "dir" / name, ws / "dir" / f"{name}.moved")
            mounts.errno_of(os.unlink, ws / "dir" / f"{name}.moved")
            rounds += 1
        return rounds

    churners = [background(churn, name) for name in "abc"]
    try:
        for _ in range(20):
            worker.rules("rw **", "deny dir/*")
            worker.no_rules()
    finally:
        stop.set()
    assert all(churner.result(mounts.TIMEOUT) for churner in churners)


def test_a_request_that_a_killed_caller_took_back_does_not_stop_the_worker(faulty, home):
    ws = faulty.configure(drive=faulty.drive())
    (home / "false-alarm").touch()
    os.statvfs(ws)
    mounts.eventually(lambda: not (home / "false-alarm").exists())
    faulty.rules("rw **")  # a blocked read would leave this unanswered
    put(ws, {"after": "fine"})


def test_a_name_added_while_a_directory_is_being_checked_cannot_ride_along(faulty, home, background):
    ws = faulty.configure(drive=faulty.drive())
    put(ws, {"prepared/slow/file": "", "prepared/then/file": ""})
    faulty.rules("rw **", "ro final/**/*.key")
    directory = os.open(ws / "prepared/then", os.O_PATH)
    (home / "slow-listing").touch()
    moving = background(os.rename, ws / "prepared", ws / "final")
    mounts.eventually((home / "slow-listing.reached").exists)  # by now "then" has been checked
    os.mknod("late.key", dir_fd=directory)
    os.close(directory)
    (home / "slow-listing").unlink()
    with refused():
        moving.result(mounts.TIMEOUT)
