"""What programs expect of a file system. test_programs.py has the programs themselves."""

import contextlib
import errno
import mmap
import os
import socket
import stat
import threading

import pytest
from agent.support import mounts
from agent.support.mounts import USER, put, refused

pytestmark = [pytest.mark.mount, pytest.mark.transports("pyfuse3", "write-cache")]


def test_permission_bits_bind_other_users(ws):
    put(ws, {"private": "secret"})
    os.chmod(ws / "private", 0o600)
    assert "Permission denied" in mounts.run("cat", ws / "private", user=USER, check=False).stderr


def test_a_setgid_directory_passes_on_its_group(ws):
    os.mkdir(ws / "shared")
    os.chown(ws / "shared", 0, 55)
    os.chmod(ws / "shared", 0o2777)
    os.chmod(ws, 0o2777)
    mounts.run("sh", "-c", "mkdir shared/dir; touch shared/file top", cwd=ws, user=4321)
    made = [os.stat(ws / name) for name in ("shared/dir", "shared/file", "top")]
    assert [(facts.st_gid, facts.st_mode & stat.S_ISGID) for facts in made] == [
        (55, 0o2000),
        (55, 0),
        (USER, 0),
    ]


def test_setuid_is_cleared_by_a_change_of_content_or_owner(ws):
    for user, script in ((USER, "echo x >> f"), (USER, ": > f"), (USER, "truncate -s 1 f"), (0, "chown 5 f")):
        put(ws, {"f": "program"})
        os.chmod(ws / "f", 0o6777)
        mounts.run("sh", "-c", script, cwd=ws, user=user)
        assert stat.S_IMODE(os.stat(ws / "f").st_mode) == 0o777, script


def test_times_are_kept_to_the_nanosecond_and_move_with_changes(ws):
    put(ws, {"file": "x"})
    for change in (lambda: put(ws, {"file": ""}), lambda: os.truncate(ws / "file", 5)):
        os.utime(ws / "file", ns=(-123_456_789, 1_000_000_001))
        before = os.stat(ws / "file")
        assert (before.st_atime_ns, before.st_mtime_ns) == (-123_456_789, 1_000_000_001)
        mounts.next_tick()
        change()
        after = os.stat(ws / "file")
        assert after.st_mtime_ns > before.st_ctime_ns < after.st_ctime_ns
    os.utime(ws / "file", (1e12, 1e12))  # past what 64 bits of nanoseconds hold
    assert os.stat(ws / "file").st_atime_ns == 2**63 - 1


def test_special_files_and_attributes(ws):
    os.mkfifo(ws / "fifo")
    os.mknod(ws / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(ws / "socket"))
    kinds = [stat.S_IFMT(os.stat(ws / name).st_mode) for name in ("fifo", "null", "socket")]
    assert kinds == [stat.S_IFIFO, stat.S_IFCHR, stat.S_IFSOCK]
    assert os.stat(ws / "null").st_rdev == os.makedev(1, 3)

    os.setxattr(ws, "user.a", b"\0\xff")
    assert (os.listxattr(ws), os.getxattr(ws, "user.a")) == (["user.a"], b"\0\xff")
    with refused(errno.EEXIST):
        os.setxattr(ws, "user.a", b"", os.XATTR_CREATE)
    with refused(errno.ENOTSUP):
        os.setxattr(ws, "trusted.a", b"")
    os.removexattr(ws, "user.a")
    with refused(errno.ENODATA):
        os.getxattr(ws, "user.a")


def test_long_names_and_preallocation(ws):
    with refused(errno.ENAMETOOLONG):
        os.mkdir(ws / ("a" * 256))
    with open(ws / "file", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 50_000)
    assert os.stat(ws / "file").st_size == 50_000


def test_removed_files_last_while_in_use_and_then_free_their_space(ws):
    free = os.statvfs(ws).f_ffree
    put(ws, {"dir/unlinked": "one", "replaced": "two", "new": "three"})
    directory = os.open(ws / "dir", os.O_RDONLY)
    with open(ws / "dir/unlinked", "r+") as unlinked, open(ws / "replaced") as replaced:
        os.unlink(ws / "dir/unlinked")
        os.rmdir(ws / "dir")
        os.rename(ws / "new", ws / "replaced")
        os.pwrite(unlinked.fileno(), b"O", 0)
        assert (unlinked.read(), replaced.read()) == ("One", "two")
        assert [os.fstat(fd).st_nlink for fd in (unlinked.fileno(), replaced.fileno(), directory)] == [
            0,
            0,
            0,
        ]
    os.close(directory)
    mounts.eventually(lambda: os.statvfs(ws).f_ffree == free - 1)


def test_a_file_that_is_being_replaced_can_always_be_opened(ws):
    put(ws, {"file": "x"})

    def replace():
        for _ in range(300):
            put(ws, {"staged": "x"})
            os.rename(ws / "staged", ws / "file")

    writer = threading.Thread(target=replace)
    writer.start()
    try:
        while writer.is_alive():
            assert (ws / "file").read_text() == "x"
    finally:
        writer.join()


def test_a_listing_sees_each_entry_once_while_they_are_renamed_or_deleted(ws):
    names = {f"file-{number}" for number in range(1500)}
    for name in names:
        os.mknod(ws / name)
    for entry in os.scandir(ws):
        os.rename(entry.path, f"{entry.path}.new")
    assert set(os.listdir(ws)) == {f"{name}.new" for name in names}
    for entry in os.scandir(ws):
        os.unlink(entry.path)
    assert mounts.run("ls", "-a", ws).stdout.split() == [".", ".."]


def test_a_shared_mapping_reaches_the_drive_at_release(start_worker, worker, ws):
    put(ws, {"file": "......"})
    with contextlib.suppress(OSError), open(ws / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
        pages[:3] = b"new"
        worker.release()
    successor = start_worker("next")
    assert (successor.configure(drive=successor.drive()) / "file").read_text() == "new..."
