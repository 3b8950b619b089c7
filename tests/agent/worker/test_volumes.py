"""The worker protocol: volumes, binding Drives, grants, run files and release."""

import errno
import os
import threading

import pytest
from agent.support import mounts
from agent.support.mounts import USER, put, refused

from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount


def test_an_unbound_volume_is_empty_and_refuses_changes(worker):
    ws = worker.configure()
    assert os.listdir(ws) == []
    with refused(errno.EROFS):
        os.mkdir(ws / "a")


def test_a_drive_appears_in_a_directory_that_is_already_mounted(start_worker, worker, ws):
    put(ws, {"file": "hello"})
    worker.release()
    warm = start_worker("warm")
    ws = warm.configure()
    before = os.stat(ws)
    assert not (ws / "file").exists()
    warm.configure(drive=warm.drive(), uid=USER, gid=7)
    after = os.stat(ws)
    assert (after.st_ino, before.st_uid, after.st_uid, after.st_gid) == (before.st_ino, 0, USER, 7)
    assert (ws / "file").read_text() == "hello"
    mounts.run("touch", ws / "mine", user=USER)


def test_an_open_file_never_reads_from_the_drive_that_replaced_its_own(worker, ws):
    put(ws, {"file": "first"})
    with open(ws / "file", "rb", buffering=0) as old:
        worker.configure(drive=worker.drive("second"))
        assert os.listdir(ws) == []
        put(ws, {"file": "other"})
        with refused(errno.ESTALE):
            old.read(5)
    worker.configure(drive=worker.drive())
    assert (ws / "file").read_text() == "first"


def test_volumes_of_one_connection_are_apart(worker, ws):
    data = worker.configure("data", mount_path="/data", drive=worker.drive("data"))
    put(ws, {"file": "one"})
    put(data, {"file": "two"})
    assert sorted(os.listdir(worker.root)) == ["data", "workspace"]
    assert os.stat(ws / "file").st_ino != os.stat(data / "file").st_ino
    for attempt in (os.rename, os.link):
        with refused(errno.EXDEV):
            attempt(worker.root / "workspace/file", worker.root / "data/moved")
    with refused(errno.EROFS):
        os.rename(worker.root / "data", worker.root / "other")


def test_a_second_writer_is_told_the_first_and_keeps_its_state(start_worker, worker, ws):
    second = start_worker("second")
    waiting = second.configure()
    put(ws, {"file": "hello"})
    assert "writer: pod" in second.try_configure(drive=second.drive())["workspace"]
    assert os.listdir(waiting) == []
    worker.release()
    second.configure(drive=second.drive())
    assert (waiting / "file").read_text() == "hello"


def test_release_ends_open_files_and_can_be_repeated(worker, ws):
    put(ws, {"file": "hello"})
    with open(ws / "file", "rb", buffering=0) as file:
        file.read(1)
        worker.release()
        worker.release()
        with refused(errno.ESTALE):
            file.read(1)


def test_release_publishes_after_the_mount_has_gone(start_worker, worker, ws):
    put(ws, {"file": "hello"})
    worker.unmount()
    worker.release()
    successor = start_worker("next")
    assert (successor.configure(drive=successor.drive()) / "file").read_text() == "hello"


def test_the_worker_exits_when_the_socket_closes_and_its_journal_stays(start_worker, worker, ws):
    put(ws, {"file": "hello"})
    worker.control.close()
    assert worker.process.wait(mounts.TIMEOUT) == 0
    assert (start_worker("next").configure(drive=worker.drive()) / "file").read_text() == "hello"


def test_a_request_that_cannot_be_read_is_an_error(worker, ws):
    assert "cannot read the request" in worker.errors_of(messages.Done())[""]
    assert "not a file name" in worker.try_configure("a/b")["a/b"]


def test_quota_is_live_and_usage_is_reported(worker, ws):
    put(ws, {"file": "x" * 100_000})
    worker.configure(drive=worker.drive(quota=1 << 20))
    assert os.statvfs(ws).f_blocks * os.statvfs(ws).f_frsize == 1 << 20
    with refused(errno.EDQUOT):
        put(ws, {"big": "x" * (2 << 20)})
    while worker.receive().volumes["workspace"].used_bytes < 100_000:
        pass


def test_df_shows_each_drive_by_itself(worker):
    ws = worker.configure(drive=worker.drive(quota=1 << 20))
    data = worker.configure("data", mount_path="/data", drive=worker.drive("data", quota=2 << 20))
    assert [os.statvfs(path).f_blocks * os.statvfs(path).f_frsize for path in (ws, data)] == [
        1 << 20,
        2 << 20,
    ]


def test_a_scope_is_created_for_a_writer_and_hides_what_is_above(worker, ws):
    put(ws, {"above": "secret"})
    worker.configure(drive=worker.drive(scope="/teams/a"))
    assert os.listdir(ws) == []
    put(ws, {"inside": ""})
    assert not (ws / "above").exists()
    assert os.listdir(worker.root / "workspace/..") == ["workspace"]
    worker.rules("rw **", "deny inside")
    assert os.listdir(ws) == []
    worker.configure(drive=worker.drive(), layers=())
    assert os.listdir(ws / "teams/a") == ["inside"]
    assert os.stat(ws / "teams/a").st_uid == USER


@pytest.mark.parametrize("writable", [True, False])
def test_a_scope_is_never_resolved_through_a_symlink(start_worker, worker, ws, writable):
    put(ws, {"private/sub/key": "secret"})
    os.symlink("private", ws / "public")
    worker.release()
    other = start_worker("other")
    for scope, words in (
        ("/public", "is a symlink"),
        ("/public/sub", "is a symlink"),
        ("/a/..", "not clean"),
    ):
        assert words in other.try_configure(drive=other.drive(scope=scope, writable=writable))["workspace"]
    worker.configure()  # the refused writer has let the Drive go


def test_a_file_with_a_name_outside_the_scope_is_denied(worker, ws):
    put(ws, {"private/key": "secret", "public/other": ""})
    os.link(ws / "private/key", ws / "public/alias")
    worker.configure(drive=worker.drive(scope="/public"))
    assert os.listdir(ws) == ["other"]
    with refused():
        (ws / "alias").write_text("changed")
    assert worker.records(path="/workspace/alias", layer="drive")


def test_run_files_are_readable_by_anyone_and_writable_by_nobody(worker):
    run = worker.configure("run", files={"identity/token": b"one"})
    assert mounts.run("cat", run / "identity/token", user=4321).stdout == "one"
    for attempt in (lambda: put(run, {"identity/token": "x"}), lambda: os.mkdir(run / "a")):
        with refused(errno.EROFS):
            attempt()
    for bad in ({"../a": b""}, {"a": b"", "a/b": b""}):
        assert "files:" in worker.try_configure("run", files=bad)["run"]
    assert os.listdir(run) == ["identity"]


def test_a_replaced_run_file_stays_whole_for_its_reader_and_a_removed_one_does_not(worker):
    run = worker.configure("run", files={"token": b"old token"})
    assert not (run / "new").exists()
    with open(run / "token", "rb", buffering=0) as old:
        worker.configure("run", files={"token": b"a longer, new token", "new": b""})
        assert (old.read(), (run / "token").read_bytes()) == (b"old token", b"a longer, new token")
        assert (run / "new").exists()
        worker.configure("run", files={})
        with refused(errno.ESTALE):
            os.pread(old.fileno(), 3, 0)
    assert not (run / "token").exists()


def test_a_run_file_is_never_seen_half_changed(worker):
    versions = [bytes([65 + number]) * (5000 + 997 * number) for number in range(40)]
    run = worker.configure("run", files={"token": versions[0]})
    seen, stop = set(), threading.Event()

    def read():
        while not stop.is_set():
            try:
                seen.add((run / "token").read_bytes())
            except OSError as error:
                seen.add(error.errno)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for version in versions:
            worker.configure("run", files={"token": version})
    finally:
        stop.set()
        reader.join()
    assert seen
    assert seen <= set(versions)


def test_a_write_costs_one_request(worker, ws):
    with open(ws / "file", "wb", 0) as file:
        for _ in range(500):
            file.write(b"x")
        while (status := worker.receive()).volumes["workspace"].used_bytes < 500:
            pass
    assert 500 < status.requests < 550
