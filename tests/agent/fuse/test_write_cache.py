"""With the kernel's write cache, rules still bind and everyone else still sees what was written."""

import contextlib
import errno
import os
import pathlib
import signal

import pytest
from agent.support import file_service, mounts
from agent.support.mounts import put, refused
from agent.worker.test_rewrites import Sandbox

from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount


@pytest.fixture
def transport():
    return "write-cache"


def reader_of(start_worker):
    reader = start_worker("reader")
    return reader.configure(drive=reader.drive(writable=False))


def test_small_writes_are_gathered_and_reach_a_reader_while_the_file_stays_open(start_worker, worker, ws):
    view = reader_of(start_worker)
    with open(ws / "log", "ab", 0) as log:
        for _ in range(3000):
            log.write(b"x" * 100)
        mounts.eventually(lambda: (view / "log").exists() and (view / "log").stat().st_size == 300_000)
        with open(view / "log", "rb", 0) as following:
            following.read()
            log.write(b"more")
            assert mounts.eventually(following.read) == b"more"
            log.truncate(2)
            mounts.eventually(lambda: os.fstat(following.fileno()).st_size == 2)
    assert (view / "log").read_bytes() == b"xx"
    mounts.eventually(lambda: (view / "log").stat().st_mtime_ns == (ws / "log").stat().st_mtime_ns)
    assert 0 < sum(each["count"] for each in worker.records(operation="write")) < 100
    assert worker.records(operation="utimes") == []


@pytest.mark.parametrize("access", ["ro", "deny"])
def test_a_narrowing_refuses_the_next_write_and_keeps_each_that_returned(worker, ws, background, access):
    def write_until_refused(fd):
        count = 0
        while not (code := mounts.errno_of(os.write, fd, b"x" * 10)):
            count += 10
        return code, count

    with open(ws / "file", "wb", 0) as file:
        writing = background(write_until_refused, file.fileno())
        mounts.eventually(lambda: os.fstat(file.fileno()).st_size > 10_000)
        worker.rules("rw **", f"{access} file")
        with refused():
            file.write(b"y")
        code, count = writing.result(mounts.TIMEOUT)
        assert code == errno.EACCES
        os.fsync(file.fileno())
        assert worker.records(path="/workspace/file", verdict="denied")
        worker.no_rules()
        assert worker.errors_of(messages.Flush(directory="workspace")) == {}
        file.write(b"z")
    assert (ws / "file").read_bytes() == b"x" * count + b"z"


def test_a_read_only_file_still_runs_and_cannot_be_touched(worker, ws):
    (ws / "true").write_bytes(pathlib.Path("/bin/true").read_bytes())
    os.chmod(ws / "true", 0o755)
    worker.rules("ro **")
    mounts.run(ws / "true")
    assert mounts.run("touch", "-m", "-c", ws / "true", check=False).returncode


def test_the_file_api_and_marks_see_what_is_still_in_the_cache_and_an_undo_gives_sizes_back(worker, home):
    with contextlib.closing(file_service.Agent(home)) as agent:
        box, api = (
            Sandbox(worker, holder=file_service.storage.holder("box", file_service.POD)),
            agent.client(),
        )
        agent.registry.pods[file_service.POD] = file_service.FakePod(file_service.mount_of(worker))
        with open(box.ws / "grows", "a+b", 0) as grows, open(box.ws / "shrinks", "a+b", 0) as shrinks:
            grows.write(b"one")
            shrinks.write(b"a long text")
            assert api.read("/grows") == b"one"
            grows.write(b" two")
            mark, before = box.mark(), os.fstat(grows.fileno()).st_mtime_ns
            grows.write(b" three")
            shrinks.truncate(1)
            box.undo(mark)
            assert [os.pread(each.fileno(), 99, 0) for each in (grows, shrinks)] == [
                b"one two",
                b"a long text",
            ]
            assert os.fstat(grows.fileno()).st_mtime_ns == before
            grows.write(b"!")
        assert (api.read("/grows"), box.faults()) == (b"one two!", [])


def test_the_quota_fails_fsync_or_close_and_not_in_silence(start_worker):
    worker = start_worker("pod")
    ws = worker.configure(drive=worker.drive(quota=1 << 20))
    with refused(errno.ENOSPC), open(ws / "file", "wb", 0) as file:
        file.write(b"x" * (2 << 20))


def test_a_writer_without_end_is_refused(start_worker):
    worker = start_worker("pod")
    ws = worker.configure(drive=worker.drive(quota=1 << 20))
    with open(ws / "file", "wb", 0) as file:
        with refused(errno.ENOSPC):
            for _ in range(20_000):
                file.write(b"x" * 65536)
        with refused(errno.ENOSPC):
            os.fsync(file.fileno())


def test_a_file_that_may_be_mapped_keeps_its_size_until_it_is_closed(start_worker):
    worker = start_worker("pod")
    ws = worker.configure(drive=worker.drive(quota=1 << 20))
    put(ws, {"filler": "x" * (1 << 20)})
    with open(ws / "index", "w+b", 0) as file:
        file.write(b"lost")
        with refused(errno.ENOSPC):
            os.fsync(file.fileno())
        assert os.fstat(file.fileno()).st_size == 4
    mounts.eventually(lambda: (ws / "index").stat().st_size == 0)


def test_a_refused_append_leaves_no_gap_before_the_next(start_worker):
    worker = start_worker("pod")
    ws = worker.configure(drive=worker.drive(quota=1 << 20))
    with open(ws / "log", "ab", 0) as log:
        for number in range(1, 6):
            put(ws, {"filler": "x" * ((1 << 20) - 4 * (number - 1))})
            log.write(b"lost")
            with refused(errno.ENOSPC):
                os.fsync(log.fileno())
            os.truncate(ws / "filler", 0)
            log.write(b"kept")
            os.fsync(log.fileno())
            assert (ws / "log").read_bytes() == b"kept" * number


def test_what_was_fsynced_outlives_the_command(command):
    first = command("a", "--state", "state", "--write-cache").expect("mounted")
    put(first.directory, {"closed": "kept"})
    fd = os.open(first.directory / "open", os.O_CREAT | os.O_WRONLY)
    os.write(fd, b"kept")
    os.fsync(fd)
    first.process.send_signal(signal.SIGKILL)
    first.process.wait(mounts.TIMEOUT)
    mounts.errno_of(os.close, fd)
    again = command("a", "--state", "state", "--write-cache").expect("mounted")
    assert [(again.directory / name).read_text() for name in ("closed", "open")] == ["kept"] * 2
