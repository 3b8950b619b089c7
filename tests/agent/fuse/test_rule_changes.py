"""Once a change of rules is Done, it binds whatever the kernel had cached, even from a worker now dead."""

import contextlib
import ctypes
import errno
import mmap
import os
import signal
import subprocess
import sys

import msgspec
import pytest
from agent.support import mounts, restartable
from agent.support.mounts import put, refused

from sandgate_agent.protocol import messages

pytestmark = pytest.mark.mount


@pytest.fixture(params=[restartable.RestartableWorker, restartable.CrashingWorker, "pyfuse3"])
def worker(start_worker, fork_server, request):
    if request.param == "pyfuse3":
        return start_worker("pod", program=mounts.THROUGH_LIBFUSE)
    return start_worker("pod", kind=request.param, program=fork_server)


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY):
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        with contextlib.suppress(OSError):
            os.close(fd)


@contextlib.contextmanager
def paused(script, **options):
    """A process that has run up to its `input()`. Calling what this yields lets it finish."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-uc", script], text=True, **pipes, **options) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            yield lambda: (*process.communicate("\n", timeout=mounts.TIMEOUT), process.returncode)
        finally:
            process.kill()


def test_cached_names_attributes_and_misses_are_bound(worker, ws):
    put(ws, {"dir/file": "x", "listed/file": "x"})
    os.stat(ws / "dir/file")
    os.listdir(ws / "listed")
    assert not (ws / "dir/absent").exists()
    worker.rules("rw **", "deny */*")
    for name in ("dir/file", "dir/absent", "listed/file"):
        with refused():
            os.stat(ws / name)
        with refused():
            os.open(ws / name, os.O_PATH)
    worker.no_rules()
    assert (ws / "dir/file").read_text() == "x"


@pytest.mark.parametrize("glob", ["**/*.key", "**/vault", "**/vault/*", "*/*/?"])
def test_a_name_is_bound_however_far_its_number_is_from_its_directorys_and_its_other_name(worker, ws, glob):
    def put_far_on(name):
        put(ws, {f"filler/{name[-1]}{number}": "" for number in range(70)} | {name: ""})

    (ws / "top/vault").mkdir(parents=True)
    inner = "top/vault/x.key" if glob == "**/*.key" else "top/vault/x"
    put_far_on(inner)
    put_far_on("other")
    os.link(ws / "other", ws / inner.replace("x", "z"))
    put_far_on("free")
    held = [os.open(ws / name, os.O_PATH) for name in (inner, "other")]
    worker.rules("rw **", f"deny {glob}")
    for fd in held:
        with refused():
            os.fstat(fd)
        os.close(fd)
    for name in (inner, "other"):
        with refused():
            os.stat(ws / name)
    assert (ws / "free").exists()


def test_a_name_that_was_cached_before_a_rename_is_bound(worker, ws):
    put(ws, {"a": "", "b": "", "c": ""})
    os.rename(ws / "a", ws / "key1")
    os.rename(ws / "b", ws / "key2")
    mounts.rename2(ws / "key2", ws / "c", mounts.EXCHANGE)
    worker.rules("rw **", "deny key*")
    for name in ("key1", "key2"):
        with refused():
            os.open(ws / name, os.O_PATH)


def test_an_open_file_is_bound(worker, ws):
    put(ws, {"file": "secret"})
    with opened(ws / "file", os.O_RDWR) as fd:
        assert os.pread(fd, 6, 0) == b"secret"
        worker.rules("ro **")
        for attempt in (
            lambda: os.pwrite(fd, b"x", 0),
            lambda: os.ftruncate(fd, 0),
            lambda: os.fchmod(fd, 0),
        ):
            with refused():
                attempt()
        assert os.pread(fd, 6, 0) == b"secret"
        worker.rules("rw **", "deny file")
        for attempt in (lambda: os.pread(fd, 6, 0), lambda: os.fstat(fd)):
            with refused():
                attempt()
        worker.no_rules()
        assert os.pread(fd, 6, 0) == b"secret"


def test_an_open_file_is_bound_through_its_other_name(worker, ws):
    put(ws, {"key": "secret"})
    os.link(ws / "key", ws / "alias")
    with opened(ws / "alias") as fd:
        os.pread(fd, 6, 0)
        worker.rules("rw **", "deny key")
        with refused():
            os.pread(fd, 6, 0)


def test_an_unlinked_open_file_is_bound_by_its_last_name(worker, ws):
    put(ws, {"dir/key": "secret"})
    with opened(ws / "dir/key") as fd:
        os.unlink(ws / "dir/key")
        os.rmdir(ws / "dir")
        worker.rules("rw **", "deny other")
        assert os.pread(fd, 6, 0) == b"secret"
        worker.rules("rw **", "deny dir/key")
        with refused():
            os.pread(fd, 6, 0)


def test_reopening_through_proc_is_bound(worker, ws):
    put(ws, {"file": "secret"})
    with opened(ws / "file", os.O_PATH) as fd:
        worker.rules("ro **")
        with refused():
            os.open(f"/proc/self/fd/{fd}", os.O_WRONLY)
        worker.rules("rw **", "deny file")
        with refused():
            os.open(f"/proc/self/fd/{fd}", os.O_RDONLY)
        with refused(errno.EXDEV):
            mounts.call(mounts.libc.linkat, -100, f"/proc/self/fd/{fd}", -100, ws / "alias", 0x400)


def test_a_working_directory_is_bound(worker, ws):
    put(ws, {"dir/file": "secret"})
    script = """if 1:
        import os
        held = open("file"); os.listdir("."); print("ready"); input()
        for attempt, name in (os.stat, "."), (os.listdir, "."), (os.stat, "file"), (os.mkdir, "new"):
            try: attempt(name)
            except PermissionError: print("refused")
    """
    with paused(script, cwd=ws / "dir") as resume:
        worker.rules("rw **", "deny dir")
        assert resume() == ("refused\n" * 4, "", 0)


def test_a_working_directory_that_stays_allowed_is_undisturbed(worker, ws):
    put(ws, {"a/b/file": ""})
    with paused("import os; print('ready'); input(); print(os.getcwd())", cwd=ws / "a/b") as resume:
        worker.rules("ro **", "deny a/b/file")
        assert resume() == (f"{ws}/a/b\n", "", 0)


def test_a_listing_under_way_is_bound(worker, ws):
    put(ws, {"dir/file": ""})
    with opened(ws / "dir") as fd:
        worker.rules("rw **", "deny dir")
        with refused():
            os.listdir(fd)


def test_mapped_pages_are_bound(worker, ws):
    put(ws, {"file": "secret"})
    script = """if 1:
        import mmap, resource
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        pages = mmap.mmap(open_file.fileno(), 0, prot=mmap.PROT_READ)
        pages[:]; print("ready"); input(); print(pages[:])
    """
    with paused(f"open_file = open('{ws}/file')\n{script}") as resume:
        worker.rules("rw **", "deny file")
        assert resume() == ("", "", -signal.SIGBUS)


def test_stores_before_a_change_are_kept_and_those_after_it_never_reach_the_drive(start_worker, worker, ws):
    put(ws, {"file": "......"})
    with opened(ws / "file", os.O_RDWR) as fd, mmap.mmap(fd, 0) as pages:
        pages[0:1] = b"A"
        worker.rules("ro **")
        pages[1:2] = b"B"
        assert mounts.errno_of(pages.flush) in (errno.EACCES, errno.EIO)
        mounts.eventually(lambda: pages[:] == b"A.....")
        pages[2:3] = b"C"  # still in the kernel when the rules loosen
        worker.no_rules()
    worker.release()
    reader = start_worker("reader")
    assert (reader.configure(drive=reader.drive(writable=False)) / "file").read_text() == "A....."


def test_stores_that_the_kernel_has_begun_to_write_are_kept(start_worker, worker, ws):
    """Before Linux 6.16 nothing waits for those. Every other page is stored to, so each is a request."""
    pages, start_writing = 1500, 1 | 2
    with opened(ws / "file", os.O_RDWR | os.O_CREAT) as fd:
        os.ftruncate(fd, 2 * pages * mmap.PAGESIZE)
        # So that the change is the very next request, whichever kind of worker this is.
        narrowed = msgspec.structs.replace(worker.volumes["workspace"], layers=(mounts.layer("ro **"),))
        change = messages.Configure(volumes=(narrowed,), audit=worker.audit)
        with mmap.mmap(fd, 0) as mapped:
            mapped[:: 2 * mmap.PAGESIZE] = b"x" * pages
            mounts.call(mounts.libc.sync_file_range, fd, ctypes.c_int64(0), ctypes.c_int64(0), start_writing)
            assert worker.errors_of(change) == {}
    worker.release()
    reader = start_worker("reader")
    stored = (reader.configure(drive=reader.drive(writable=False)) / "file").read_bytes()
    assert stored.count(b"x") == pages


def test_a_change_does_not_wait_for_a_mapping_that_is_never_left_alone(worker, ws):
    put(ws, {"file": "." * (1 << 20)})
    script = """if 1:
        import mmap, threading
        file = open("file", "r+b"); pages = mmap.mmap(file.fileno(), 0)
        def store():
            while True: pages[::8192] = bytes(128); pages.flush()
        for _ in range(4): threading.Thread(target=store, daemon=True).start()
        print("ready"); input()
    """
    with paused(script, cwd=ws) as resume:
        worker.rules("rw **", "deny other")
        with refused():
            (ws / "other").touch()
        assert resume()[1:] == ("", 0)


def test_an_invalid_edit_leaves_the_old_rules_in_force(worker, ws):
    put(ws, {"key": ""})
    worker.rules("rw **", "deny key")
    errors = worker.try_configure(layers=(mounts.layer("rw **", "deny {a,b}"),), uid=7)
    assert "sandbox acls[1]" in errors["workspace"]
    with refused():
        os.stat(ws / "key")
    assert os.stat(ws).st_uid == mounts.USER
