"""A mount outlives its worker: no call fails, and none takes effect twice."""

import contextlib
import errno
import os
import random
import stat
import subprocess
import sys
import time

import pytest
from agent.support import file_service, mounts, restartable, workload
from agent.support.mounts import TIMEOUT, put, refused
from msgspec.structs import replace

from sandgate_agent.drive.history import catalog
from sandgate_agent.fuse.transport import wire
from sandgate_agent.protocol import messages
from sandgate_agent.system import frames, memfd_log

pytestmark = pytest.mark.mount

CONTENT = "cold " * 100_000
KILLS = 25


@pytest.fixture
def ws(pod):
    return pod.configure(drive=pod.drive())


def tree_of(root):
    """Each name's type, links, attributes and content."""
    found = {}
    for path in sorted(root.rglob("*")):
        status = path.lstat()
        content = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
        attributes = sorted(os.listxattr(path, follow_symlinks=False))
        links = 0 if stat.S_ISDIR(status.st_mode) else status.st_nlink
        found[str(path.relative_to(root))] = (status.st_mode, links, attributes, content)
    return found


def published(start_worker, pod):
    """The Drive as another node finds it, with nothing from this kernel's cache."""
    pod.release()
    other = start_worker("other", kind=restartable.RestartableWorker, program=pod.fork_server)
    return other.configure(drive=other.drive())


@pytest.mark.parametrize("seed", mounts.seeds(2))
@pytest.mark.transports("write-cache")
def test_programs_notice_no_kill(start_worker, pod, ws, home, seed):
    put(ws, {"secret": "x"})
    pod.rules("rw **", "deny secret")
    rng = random.Random(seed)
    with contextlib.ExitStack() as stack:
        programs = {}
        for kind in workload.KINDS:
            command = [sys.executable, workload.__file__, kind, ws / kind, home / "stop"]
            programs[kind] = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
            stack.callback(programs[kind].stdout.close)
            stack.callback(programs[kind].kill)
        for program in programs.values():
            program.stdout.readline()
        for _ in range(KILLS):
            time.sleep(rng.choice([0, 0.02, 0.2, 0.7]) * rng.random())
            pod.crash()
        (home / "stop").touch()
        for kind, program in programs.items():
            print(kind, "rounds, slowest:", program.communicate(timeout=TIMEOUT)[0].strip())
            assert program.returncode == 0, kind
    pod.no_rules()
    seen = tree_of(ws)
    assert tree_of(published(start_worker, pod)) == seen


def append(root):
    with open(root / "file", "ab", 0) as file:
        assert file.write(b" more") == 5


def create(root):
    with open(root / "new", "xb", 0) as file:
        file.write(b"made")


def fallocate(mode, root):
    with open(root / "file", "r+b", 0) as file:
        mounts.fallocate(file.fileno(), mode, 2, 3 if mode == mounts.ZERO else 100)


CHANGES = {
    "write-reserve": (wire.FALLOCATE, lambda root: fallocate(0, root)),
    "write-hole": (wire.FALLOCATE, lambda root: fallocate(mounts.PUNCH, root)),
    "write-zeros": (wire.FALLOCATE, lambda root: fallocate(mounts.ZERO, root)),
    "create": (wire.CREATE, create),
    "mknod": (wire.MKNOD, lambda root: os.mkfifo(root / "new")),
    "mkdir": (wire.MKDIR, lambda root: os.mkdir(root / "new")),
    "symlink": (wire.SYMLINK, lambda root: os.symlink("file", root / "new")),
    "link": (wire.LINK, lambda root: os.link(root / "file", root / "new")),
    "unlink": (wire.UNLINK, lambda root: os.unlink(root / "file")),
    "rmdir": (wire.RMDIR, lambda root: os.rmdir(root / "empty")),
    "rename": (wire.RENAME, lambda root: os.rename(root / "file", root / "other")),
    "rename-new": (
        wire.RENAME2,
        lambda root: mounts.rename2(root / "file", root / "new", mounts.NOREPLACE),
    ),
    "rename-both": (
        wire.RENAME2,
        lambda root: mounts.rename2(root / "file", root / "empty", mounts.EXCHANGE),
    ),
    "write": (wire.WRITE, append),
    "truncate": (wire.SETATTR, lambda root: os.truncate(root / "file", 2)),
    "truncate-open": (wire.OPEN, lambda root: (root / "file").write_text("x")),
    "chmod": (wire.SETATTR, lambda root: os.chmod(root / "file", 0o600)),
    "setxattr": (wire.SETXATTR, lambda root: os.setxattr(root / "file", "user.new", b"", os.XATTR_CREATE)),
    "removexattr": (wire.REMOVEXATTR, lambda root: os.removexattr(root / "file", "user.old")),
}


def prepare(root):
    put(root, {"file": "content", "other": "another"})
    os.mkdir(root / "empty")
    os.setxattr(root / "file", "user.old", b"")


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_made_once_wherever_its_worker_dies(start_worker, pod, ws, local, background, name):
    opcode, change = CHANGES[name]
    lives = [["before-journal"], ["after-journal"], ["before-reply"], ["after-journal", "before-reply"]]
    for number, points in enumerate(lives):
        for root in (ws, local):
            prepare(root / str(number))
        change(local / str(number))
        pod.die_at(points[0], opcode)
        changing = background(change, ws / str(number))
        pod.await_death()
        for point in points[1:]:
            pod.die_at(point, opcode)
            pod.start()
            pod.control.sendall(frames.encode(pod.in_force()))
            pod.await_death()
        assert not changing.done()
        pod.resume()
        changing.result(TIMEOUT)
        audited = pod.records(operation=name.split("-")[0], verdict="allowed", pid=os.getpid())
        assert any(record["path"].startswith(f"/workspace/{number}/") for record in audited)
    assert tree_of(ws) == tree_of(local)
    assert tree_of(published(start_worker, pod)) == tree_of(local)


def test_a_worker_that_dies_before_the_handshake_is_done_is_replaced(start_worker, fork_server, home):
    (home / "die").write_text(f"before-reply {wire.INIT}")
    pod = start_worker("pod", kind=restartable.RestartableWorker, program=fork_server)
    pod.await_death()
    pod.start()
    assert os.listdir(pod.configure(drive=pod.drive())) == []


def test_an_unlinked_file_lasts_until_it_is_closed_and_no_longer(pod, ws):
    put(ws, {"open": CONTENT})
    with open(ws / "open", "rb", 0) as file:
        os.unlink(ws / "open")
        pod.crash()
        assert pod.errors_of(messages.Flush(directory="workspace")) == {}
        pod.crash()
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.readall().decode() == CONTENT
    mounts.eventually(lambda: os.statvfs(ws).f_bfree == os.statvfs(ws).f_blocks)


def test_a_successor_answers_nothing_before_it_has_the_rules(pod, ws, background):
    put(ws, {"file": "secret"})
    pod.kill()
    reading = background((ws / "file").read_text)
    pod.start()
    assert "workspace" in pod.try_configure(layers=(mounts.layer("rw ../outside"),))
    assert not reading.done()
    pod.rules("rw **", "deny file")
    with refused():
        reading.result(TIMEOUT)


@pytest.mark.parametrize("quiet", [False], indirect=True)
def test_a_successor_needs_no_store(start_worker, pod, ws, home):
    put(ws, {"published": "one"})
    assert pod.errors_of(messages.Flush(directory="workspace")) == {}
    (home / "no-store").touch()
    put(ws, {"journalled": "two"})
    pod.crash()
    put(ws, {"later": "three"})
    pod.crash()
    seen = tree_of(ws)
    (home / "no-store").unlink()
    assert tree_of(published(start_worker, pod)) == seen
    assert len(seen) == 3


def test_a_commit_that_its_worker_died_before_saving_is_built_on(start_worker, pod, ws, home):
    (home / "slow-upload").touch()
    put(ws, {"first": CONTENT, "gone": "x"})
    pod.die_at("after-head")
    (home / "slow-upload").unlink()
    pod.await_death()
    pod.resume()
    os.truncate(ws / "first", 7)
    os.unlink(ws / "gone")
    put(ws, {"second": "two"})
    after = published(start_worker, pod)
    assert {path.name: path.read_text() for path in after.iterdir()} == {"first": "cold co", "second": "two"}


@pytest.mark.parametrize("quiet", [False], indirect=True)
def test_a_fenced_writer_stays_fenced(start_worker, pod, ws, home):
    pod.kill()
    new_writer = start_worker("usurper")
    new_writer.configure(drive=new_writer.drive(take_over=True))
    new_writer.release()
    pod.resume()
    while "taken over" not in (pod.receive().volumes["workspace"].fault or ""):
        pass
    (home / "no-store").touch()
    pod.crash()
    with refused(errno.EIO):
        os.mkdir(ws / "late")
    assert catalog.describe(pod.drive().store_url, "team", "project").holder is None


def test_a_released_drive_is_not_taken_again(pod, ws):
    pod.release()
    pod.crash()
    with refused(errno.ESTALE):
        os.listdir(ws)
    assert catalog.describe(pod.drive().store_url, "team", "project").holder is None


def test_a_release_that_was_cut_short_is_finished(start_worker, pod, ws, home):
    (home / "slow-upload").touch()
    put(ws, {"file": "kept"})
    pod.control.sendall(frames.encode(messages.Release()))
    mounts.eventually(lambda: mounts.errno_of(os.listdir, ws) == errno.ESTALE)
    pod.kill()
    (home / "slow-upload").unlink()
    pod.start()
    assert (published(start_worker, pod) / "file").read_text() == "kept"


def test_a_reader_keeps_what_it_had_open_and_catches_up(start_worker, pod):
    writer = start_worker("writer")
    source = writer.configure(drive=writer.drive())
    put(source, {"early": "one", "late": "two", "changed": "old"})
    assert writer.errors_of(messages.Flush(directory="workspace")) == {}
    view = pod.configure(drive=pod.drive(writable=False))
    with open(view / "early") as early, open(view / "late") as late:
        os.unlink(source / "early")
        mounts.eventually(lambda: not (view / "early").exists())
        assert ((view / "changed").read_text(), (view / "new").exists()) == ("old", False)
        pod.kill()
        os.unlink(source / "late")
        with open(source / "changed", "r+") as file:
            file.write("new")
        put(source, {"new": ""})
        assert writer.errors_of(messages.Flush(directory="workspace")) == {}
        pod.resume()
        mounts.eventually(lambda: (view / "new").exists() and (view / "changed").read_text() == "new")
        pod.crash()
        assert (early.read(), late.read()) == ("one", "two")


def test_a_crash_makes_the_kernel_forget_nothing_that_is_still_right(pod, ws, home):
    put(ws, {"file": ""})
    (home / "rechecked").unlink()
    pod.crash()
    assert not (home / "rechecked").exists()


@pytest.mark.parametrize("rules_sent", ["old", "new"])
def test_a_change_of_rules_that_was_cut_short_ends_as_the_agent_says(pod, ws, rules_sent):
    put(ws, {"a": "secret", "b": "secret"})
    pod.rules("rw **", "deny a")
    old, tighter = pod.in_force(), (mounts.layer("rw **", "deny b*"),)
    new = replace(old, volumes=(replace(old.volumes[0], layers=tighter),))
    assert ((ws / "b").read_text(), (ws / "b-absent").exists()) == ("secret", False)
    pod.die_at("before-invalidating")
    pod.control.sendall(frames.encode(new))
    pod.await_death()
    pod.start()
    assert pod.errors_of(old if rules_sent == "old" else new) == {}
    found = [mounts.errno_of(os.stat, ws / name) for name in ("a", "b", "b-absent")]
    assert found == (
        [errno.EACCES, 0, errno.ENOENT] if rules_sent == "old" else [0, errno.EACCES, errno.EACCES]
    )


def test_a_change_by_the_file_api_shows_although_its_worker_died_before_telling_the_kernel(pod, home):
    with contextlib.closing(file_service.Agent(home)) as agent:
        ws = agent.attach(pod)
        put(ws, {"file": "old"})
        assert (ws / "file").read_text() == "old"
        pod.die_at("before-invalidating")
        with contextlib.suppress(AssertionError):
            agent.client().write("/file", b"replaced")
        pod.await_death()
        pod.resume()
        assert (ws / "file").read_text() == "replaced"


def test_secrets_stay_open_across_a_crash_until_they_are_revoked(pod):
    run = pod.configure("run", files={"secrets/token": b"first-secret", "other": b"kept"})
    with open(run / "secrets/token", "rb", 0) as old:
        pod.configure("run", files={"secrets/token": b"second-secret", "other": b"kept"})
        with open(run / "secrets/token", "rb", 0) as new:
            before = os.stat(run / "secrets/token")
            pod.crash()
            assert (old.read(), new.read()) == (b"first-secret", b"second-secret")
            assert {entry.inode() for entry in os.scandir(run / "secrets")} == {before.st_ino}
            pod.kill()
            pod.start()
            pod.configure("run", files={"other": b"kept"})
            for file in (old, new):
                with refused(errno.ESTALE):
                    os.pread(file.fileno(), 5, 0)
    assert (os.listdir(run), (run / "secrets/token").exists()) == (["other"], False)
    assert b"-secret" not in os.pread(pod.resume_log, os.fstat(pod.resume_log).st_size, 0)


def test_repeats_that_were_only_counted_are_audited_after_a_kill(pod, ws):
    with open(ws / "file", "wb", 0) as file:
        for _ in range(3):
            for _ in range(10):
                file.write(b"x")
            pod.crash()
    assert sum(record["count"] for record in pod.records(operation="write")) == 30


def test_a_kill_on_a_kernel_that_cannot_resend_is_reported_as_a_loss(pod, ws):
    pod.kill()
    pod.start()
    assert "cannot resend" in pod.request(pod.in_force(resend=False)).lost
    assert pod.errors_of(messages.Release())


@pytest.fixture
def cold(start_worker, pod):
    """A Drive whose content this pod's node has not fetched."""
    first = start_worker("first", kind=restartable.RestartableWorker, program=pod.fork_server)
    put(first.configure(drive=first.drive()), {"cold": CONTENT})
    first.release()
    ws = pod.configure(drive=pod.drive())
    os.listdir(ws)
    return ws


def test_an_orderly_restart_needs_no_resending_even_for_a_request_that_waits(pod, cold, home, background):
    (home / "slow-store").touch()
    reading = background((cold / "cold").read_text)
    mounts.eventually((home / "slow-store.reached").exists)
    pod.shut_down()
    making = background(os.mkdir, cold / "meanwhile")
    pod.start()
    pod.shut_down()
    (home / "slow-store").unlink()
    pod.resume(resend=False)
    assert (reading.result(TIMEOUT), making.result(TIMEOUT)) == (CONTENT, None)
    pod.kill()
    pod.start()
    assert pod.request(pod.in_force(resend=False)).lost


def test_a_worker_killed_while_the_kernel_holds_up_its_invalidation_is_replaced(pod, cold, home, background):
    (home / "slow-store").touch()
    reading = background((cold / "cold").read_text)
    mounts.eventually((home / "slow-store.reached").exists)
    tighter = replace(pod.volumes["workspace"], layers=(mounts.layer("deny **"),))
    pod.control.sendall(frames.encode(replace(pod.in_force(), volumes=(tighter,))))
    mounts.eventually(lambda: "D" in restartable.thread_states(pod.process.pid))
    stuck = pod.process
    pod.kill()
    (home / "slow-store").unlink()
    pod.resume()
    assert reading.result(TIMEOUT) == CONTENT
    stuck.wait(TIMEOUT)


@pytest.mark.parametrize("damage", ["header", "version", "record"])
def test_a_resume_log_that_cannot_be_read_is_reported_as_a_loss(pod, ws, damage):
    pod.kill()
    with contextlib.closing(memfd_log.MemfdLog(pod.resume_log)) as log:
        if damage == "version":
            log.words[0] += 1
        elif damage == "record":
            log.append(b"\xc1")
        else:
            os.pwrite(pod.resume_log, b"junk", 0)
    pod.start()
    assert "resume log cannot be read" in pod.request(pod.in_force()).lost


def test_a_journal_that_has_gone_is_reported_as_a_loss(pod, ws, home):
    pod.kill()
    os.rename(pod.drive().state_dir, home / "elsewhere")
    pod.start()
    assert "has gone" in pod.request(pod.in_force()).lost


def test_the_resume_log_stays_small_however_long_the_work(pod, ws):
    put(ws, {"file": ""})
    for _ in range(5000):
        os.close(os.open(ws / "file", os.O_RDONLY))
    assert os.fstat(pod.resume_log).st_blocks * 512 < 64 << 10


def test_opening_without_end_is_enfile_until_something_is_closed(pod, ws):
    put(ws, {"file": ""})
    with contextlib.ExitStack() as stack:
        for _ in range(restartable.MAX_OPEN):
            stack.callback(os.close, os.open(ws / "file", os.O_RDONLY))
        pod.crash()
        for attempt in ((ws / "file").read_text, (ws / "new").touch, lambda: os.listdir(ws)):
            with refused(errno.ENFILE):
                attempt()
        assert not (ws / "new").exists()
    mounts.eventually(lambda: not mounts.errno_of(os.listdir, ws))
