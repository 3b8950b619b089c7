"""`sandgate mount`, run as a user runs it."""

import errno
import importlib.metadata
import os
import shutil
import signal
import sys

import pytest
from agent.support import mounts
from agent.support.mounts import eventually, put, refused

from sandgate_agent.fuse.transport import wire
from sandgate_agent.worker import mountpoint

pytestmark = pytest.mark.mount

ALLOW = '- {path: "/workspace/**", access: rw}\n'
DENY = '- {path: "/workspace/**/.env", access: deny}\n'


def test_sigterm_publishes_unmounts_and_exits_0_even_while_in_use(command):
    first = command("with space", "--state", "one").expect("mounted")
    put(first.directory, {"dir/file": "hello"})
    inode = os.stat(first.directory / "dir/file").st_ino
    busy = os.open(first.directory / "dir", os.O_PATH)
    assert (first.stop(), first.stderr) == (0, "")
    os.close(busy)
    assert mounts.mounts_on(first.directory) == 0
    second = command("b", "--state", "two").expect("mounted")
    assert (second.directory / "dir/file").read_text() == "hello"
    assert os.stat(second.directory / "dir/file").st_ino == inode


@pytest.mark.transports("pyfuse3")
def test_an_unmount_from_outside_publishes_too(command, transport):
    first = command("a", "--transport", transport, "--state", "one").expect("mounted")
    put(first.directory, {"file": "hello"})
    mounts.unmount(first.directory)
    assert first.exit_code() == 0
    assert (command("b", "--read-only").expect("mounted").directory / "file").read_text() == "hello"


def test_a_second_writer_exits_1_naming_the_first(command):
    first = command("a").expect("mounted")
    for arguments in (["b", "--state", "other"], ["b"], ["a"]):
        second = command(*arguments)
        assert second.exit_code() == 1
        assert f"pid {first.process.pid} " in second.stderr
    put(first.directory, {"still": "working"})


def test_the_same_command_resumes_after_a_crash_over_the_dead_mount(command):
    first = command("a").expect("mounted")
    put(first.directory, {"file": "acknowledged"})
    first.stop(signal.SIGKILL)
    assert mounts.mounts_on(first.directory) == 1
    second = command("a").expect("mounted")
    assert (second.directory / "file").read_text() == "acknowledged"
    assert second.stop() == 0
    assert mounts.mounts_on(first.directory) == 0


def test_a_writer_that_was_taken_over_can_publish_no_more(command):
    first = command("a", "--state", "one", "--durability", "Store").expect("mounted")
    with open(first.directory / "synced", "w") as file:
        os.fsync(file.fileno())
    second = command("b", "--state", "two", "--take-over").expect("mounted")
    mounts.errno_of(put, first.directory, {"late": "lost"})
    assert first.stop() == 1
    assert "not published stays in" in first.stderr
    assert mounts.mounts_on(first.directory) == 0
    assert second.stop() == 0
    assert os.listdir(command("c", "--read-only").expect("mounted").directory) == ["synced"]


def test_a_reader_of_a_subdirectory_follows_the_writer(command):
    writer = command("a").expect("mounted").directory
    reader = command("b", "--read-only", "--path", "reports").expect("mounted").directory
    put(writer, {"above": "", "reports/q1": "figures"})
    eventually(lambda: os.listdir(reader) == ["q1"] and (reader / "q1").read_text() == "figures")
    with refused(errno.EROFS):
        os.unlink(reader / "q1")


@pytest.mark.transports("pyfuse3")
def test_sighup_applies_good_rules_and_keeps_the_old_ones_over_bad(command, home, transport):
    (home / "acls.yaml").write_text(ALLOW)
    mount = command("a", "--acls", "acls.yaml", "--path", "/sub/dir", "--transport", transport).expect(
        "mounted"
    )
    put(mount.directory, {".env": "secret"})
    with open(mount.directory / ".env", "rb", buffering=0) as file:
        file.read(1)
        (home / "acls.yaml").write_text(ALLOW + DENY)
        mount.process.send_signal(signal.SIGHUP)
        mount.expect("applied")
        with refused():
            file.read(1)
    for count, text in enumerate(("", ALLOW.replace("access", "acess")), start=1):
        (home / "acls.yaml").write_text(text)
        mount.process.send_signal(signal.SIGHUP)
        eventually(lambda count=count: mount.stderr.count("the old rules stay in force") == count)
        with refused():
            os.stat(mount.directory / ".env")
    assert "acls.yaml:1: unknown key 'acess'" in mount.stderr
    assert mount.stop() == 0


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--audit-level", "Denials"], {"rules", "lookup"}),
        ([], {"rules", "lookup", "create", "write"}),
        (["--audit-level", "All"], {"rules", "lookup", "create", "write", "read", "list"}),
    ],
)
def test_audit_levels(command, home, options, expected):
    (home / "acls.yaml").write_text(ALLOW + DENY)
    mount = command("a", "--acls", "acls.yaml", "--audit", "audit.jsonl", *options).expect("mounted")
    (mount.directory / "file").write_text("x")
    (mount.directory / "file").read_text()
    os.listdir(mount.directory)
    for _ in range(3):
        assert mounts.errno_of(open, mount.directory / ".env") == errno.EACCES
    assert mount.stop() == 0
    records = mounts.read_records(home / "audit.jsonl")
    assert {record["operation"] for record in records} == expected
    assert sum(record["count"] for record in records if record["verdict"] == "denied") == 3


@pytest.mark.parametrize(
    ("arguments", "drive", "words"),
    [
        (["a"], "project", "NAMESPACE/DRIVE"),
        (["a"], "../project", "namespace"),
        (["a", "--acls", "missing.yaml"], "team/project", "missing.yaml:1: cannot read it"),
        (["a", "--path", "../up"], "team/project", "not clean"),
        (["a", "--state", "a/state"], "team/project", "--state lies inside"),
        (["a", "--audit", "."], "team/project", "--audit .: Is a directory"),
        (["a", "--read-only", "--take-over"], "team/project", "drop one"),
        (["file"], "team/project", "name a directory"),
    ],
)
def test_bad_arguments_exit_1_with_the_remedy(command, home, arguments, drive, words):
    (home / "file").touch()
    mount = command(*arguments, drive=drive)
    assert mount.exit_code() == 1
    assert words in mount.stderr
    assert "Traceback" not in mount.stderr


@pytest.mark.skipif(not shutil.which("fusermount3"), reason="needs fuse3")
def test_anyone_but_root_gets_the_connection_from_fusermount(home, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: mounts.USER)
    (home / "here").mkdir()
    try:
        with open(mountpoint.mount(home / "here"), "rb", 0) as connection:
            assert wire.IN_HEADER.unpack_from(connection.read(1 << 16))[0] == wire.INIT
            assert mountpoint.device(home / "here")
    finally:
        mounts.unmount(home / "here")
    with pytest.raises(OSError, match="fusermount3: "):
        mountpoint.mount(home / "absent")


def test_the_command_works_without_the_agent_extra_and_mount_says_what_is_missing(tmp_path):
    script = "import sys; sys.modules['trio'] = None; from sandgate_cli import main; main.main()"
    version = mounts.run(sys.executable, "-c", script, "--version").stdout
    assert version == f"sandgate {importlib.metadata.version('sandgate')}\n"
    done = mounts.run(sys.executable, "-c", script, "mount", tmp_path.as_uri(), "a/b", tmp_path, check=False)
    assert (done.returncode, "sandgate[agent]" in done.stderr) == (1, True)
