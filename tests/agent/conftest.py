"""Fixtures for tests on real mounts."""

import concurrent.futures
import contextlib
import fcntl
import os
import pathlib
import shutil
import subprocess
import tempfile

import pytest
from agent.support import mounts, restartable


@pytest.fixture
def home():
    """A directory that other users can reach, which pytest's own is not."""
    needs = {
        "root": os.geteuid() == 0,
        "/dev/fuse": os.access("/dev/fuse", os.R_OK | os.W_OK),
        "git": shutil.which("git"),
    }
    if missing := [name for name, there in needs.items() if not there]:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"real mounts need {', '.join(missing)}")
    path = pathlib.Path(tempfile.mkdtemp(prefix="sandgate-mount-")).resolve()
    path.chmod(0o755)
    yield path
    shutil.rmtree(path)


def pytest_generate_tests(metafunc):
    if "transport" in metafunc.fixturenames and (
        mark := metafunc.definition.get_closest_marker("transports")
    ):
        metafunc.parametrize("transport", ["native", *mark.args])


@pytest.fixture
def transport():
    """The mark `transports` runs a test on others too."""
    return "native"


@pytest.fixture
def start_worker(home, transport):
    started = []
    with contextlib.ExitStack() as stack:

        def start(name, *, quiet=True, kind=mounts.Worker, **options):
            if transport == "pyfuse3":
                options["program"] = mounts.THROUGH_LIBFUSE
            elif transport == "write-cache":
                options.setdefault("program", mounts.WITH_WRITE_CACHE)
                (home / "write-cache").touch()  # for forking_worker.py
            worker = stack.enter_context(contextlib.closing(kind(home, name, **options)))
            started.extend([worker] * quiet)
            return worker

        yield start
    assert [worker.log.read_text() for worker in started] == [""] * len(started)


@pytest.fixture
def worker(start_worker):
    return start_worker("pod")


@pytest.fixture
def ws(worker):
    """A new Drive at /workspace, with no rules yet."""
    return worker.configure(drive=worker.drive(), uid=mounts.USER, gid=mounts.USER)


@pytest.fixture(scope="session")
def fork_server():
    with restartable.start_fork_server() as connection:
        yield connection


@pytest.fixture
def quiet(request):
    """Whether the `pod`'s workers must log nothing."""
    return getattr(request, "param", True)


@pytest.fixture
def pod(start_worker, fork_server, quiet):
    """A worker that can be killed and restarted."""
    return start_worker("pod", kind=restartable.RestartableWorker, program=fork_server, quiet=quiet)


@pytest.fixture
def drive(start_worker):
    return mounts.MovableDrive(start_worker)


@pytest.fixture
def local(home):
    """A directory of the local disk, mounted as a Drive is. /tmp may be in memory, so it is not there."""
    target = home / "local"
    target.mkdir()
    with tempfile.TemporaryDirectory(prefix="sandgate-local-", dir="/var/tmp") as source:
        os.chmod(source, 0o755)
        mounts.call(mounts.libc.mount, source, target, None, mounts.BIND, None)
        try:
            flags = mounts.REMOUNT | mounts.BIND | mounts.NOSUID_NODEV | mounts.NOATIME
            mounts.call(mounts.libc.mount, None, target, None, flags, None)
            yield target
        finally:
            mounts.unmount(target)


@pytest.fixture
def faulty(start_worker, home):
    """A worker with faults that a test switches on by making files in `home`. See faulty_worker.py."""
    return start_worker(
        "faulty", quiet=False, program=(pathlib.Path(__file__).parent / "support/faulty_worker.py", home)
    )


@pytest.fixture
def background():
    """Runs a function in a thread, and returns its future."""
    pool = concurrent.futures.ThreadPoolExecutor()
    yield pool.submit
    pool.shutdown(wait=False)


@pytest.fixture
def command(home):
    """Starts `sandgate mount`."""
    with contextlib.ExitStack() as stack:

        def start(*arguments, **options):
            return stack.enter_context(contextlib.closing(mounts.Command(home, *arguments, **options)))

        yield start


@pytest.fixture(scope="session")
def tools():
    script = pathlib.Path(__file__).parents[2] / "dev/test-tools.sh"
    with script.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # each of pytest-xdist's processes runs this fixture
        done = subprocess.run([script], capture_output=True, text=True)
    if done.returncode:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"dev/test-tools.sh could not install the programs:\n{done.stderr}")
    return done.stdout.strip()
