"""Calls that answer differently on a Drive than on a local disk. See docs/reference/file-system.md."""

import errno
import os
import stat

import pytest
from agent.support import mounts, syscalls
from agent.support.mounts import put, refused

pytestmark = pytest.mark.mount

COLLAPSE_RANGE, INSERT_RANGE = 8, 32
WHITEOUT = 4


@pytest.mark.parametrize("mode", [COLLAPSE_RANGE, INSERT_RANGE])
def test_ranges_cannot_be_moved(ws, mode):
    put(ws, {"file": "x" * 9000})
    with open(ws / "file", "r+b") as file, refused(errno.ENOTSUP):
        mounts.fallocate(file.fileno(), mode, 0, 4096)


def test_seeking_finds_holes_unless_the_file_is_open_for_writing(drive):
    def first_data():
        with open(drive.path / "file", "rb", 0) as file:
            return os.lseek(file.fileno(), 0, os.SEEK_DATA)

    with open(drive.path / "file", "wb", 0) as file:
        os.pwrite(file.fileno(), b"x", 1 << 40)
        assert first_data() == 0
    mounts.eventually(lambda: first_data() == 1 << 40)
    drive.move()
    assert (os.stat(drive.path / "file").st_blocks, first_data()) == (1, 1 << 40)


def test_unnamed_files_and_whiteouts_cannot_be_made(ws):
    put(ws, {"file": ""})
    with refused(errno.ENOTSUP):
        os.open(ws, os.O_TMPFILE | os.O_RDWR)
    with refused(errno.EINVAL):
        mounts.rename2(ws / "file", ws / "other", WHITEOUT)


def test_reading_leaves_atime_alone(drive):
    put(drive.path, {"file": "x"})
    os.utime(drive.path / "file", (1, 2))
    (drive.path / "file").read_text()
    drive.move()
    assert os.stat(drive.path / "file").st_atime == 1


@pytest.mark.parametrize("name", ["trusted.a", "security.a", "system.posix_acl_access"])
def test_only_user_attributes_are_kept(ws, name):
    entries = b"".join(bytes([tag, 0, 7, 0]) + b"\xff" * 4 for tag in (1, 4, 32))
    with refused(errno.ENOTSUP):
        os.setxattr(ws, name, b"\2\0\0\0" + entries)


def test_setgid_that_grants_nothing_outlasts_an_outsiders_write(ws):
    put(ws, {"file": ""})
    os.chmod(ws / "file", 0o2666)
    with syscalls.acting_as((1002, 60, ()), 0), open(ws / "file", "ab", 0) as file:
        file.write(b"x")
        os.fchown(file.fileno(), -1, -1)
    assert stat.S_IMODE(os.stat(ws / "file").st_mode) == 0o2666


def test_a_strangers_chown_of_nothing_succeeds_and_leaves_setuid(ws):
    put(ws, {"file": ""})
    os.chmod(ws / "file", 0o4755)
    with syscalls.acting_as((1002, 60, ()), 0):
        os.chown(ws / "file", -1, -1)
    assert stat.S_IMODE(os.stat(ws / "file").st_mode) == 0o4755
