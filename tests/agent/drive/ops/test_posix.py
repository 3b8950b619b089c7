"""What the comparison with the local disk does not reach: attributes, limits, listings and orphans."""

import contextlib
import errno
import os
import stat

import pytest
from agent.support import engine
from agent.support.engine import DIRECTORY, FILE, ROOT, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows


@contextlib.contextmanager
def refused(code):
    with pytest.raises(errors.Refused) as refusal:
        yield
    assert errno.errorcode[refusal.value.errno] == errno.errorcode[code]


def test_every_kind_of_file_and_attribute_is_the_same_on_the_next_node(world, drive):
    kinds = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK
    for kind in kinds:
        ino = drive.make(ROOT, b"%o" % kind, kind | 0o600, rdev=0x0801, target=b"../\xff").ino
        drive.setattr(ino, mode=0o4751, uid=2**32 - 2, gid=7, atime_ns=-1, mtime_ns=2**62 + 1)
    drive.close()

    drive = world.open("b")
    for kind in kinds:
        inode = drive.lookup(ROOT, b"%o" % kind)
        assert (inode.mode, inode.uid, inode.gid) == (kind | 0o4751, 2**32 - 2, 7)
        assert (inode.atime_ns, inode.mtime_ns) == (-1, 2**62 + 1)
        assert inode.rdev == (0x0801 if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0)
    assert drive.readlink(drive.lookup(ROOT, b"%o" % stat.S_IFLNK).ino) == b"../\xff"


def test_changes_move_the_right_times(drive):
    ino = put(drive, b"file")
    for change, ino_changed, modifies in [
        (lambda: drive.write(ino, 0, b"x"), ino, True),
        (lambda: drive.truncate(ino, 0), ino, True),
        (lambda: drive.setattr(ino, mode=0o600), ino, False),
        (lambda: drive.setxattr(ino, b"user.a", b""), ino, False),
        (lambda: drive.link(ino, ROOT, b"second"), ino, False),
        (lambda: drive.rename(ROOT, b"second", ROOT, b"third"), ino, False),
        (lambda: drive.unlink(ROOT, b"third"), ROOT, True),
        (lambda: put(drive, b"new"), ROOT, True),
    ]:
        before = drive.setattr(ino_changed, atime_ns=1, mtime_ns=1)
        change()
        after = drive.getattr(ino_changed)
        assert after.ctime_ns > before.ctime_ns
        assert (after.atime_ns, after.mtime_ns) == (1, after.ctime_ns if modifies else 1)


def test_a_setgid_directory_passes_on_its_group(drive):
    shared = drive.make(ROOT, b"shared", DIRECTORY | stat.S_ISGID, gid=50).ino
    file, folder = drive.make(shared, b"f", FILE, gid=7), drive.make(shared, b"d", DIRECTORY, gid=7)
    assert (file.gid, file.mode, folder.gid, folder.mode) == (50, FILE, 50, DIRECTORY | stat.S_ISGID)


def test_each_refusal_has_its_errno_and_changes_nothing(drive, monkeypatch):
    monkeypatch.setattr(rows, "MAX_LINKS", 1)
    file = put(drive, b"file")
    folder = drive.make(ROOT, b"folder", DIRECTORY).ino
    symlink = drive.make(ROOT, b"symlink", stat.S_IFLNK, target=b"x").ino
    drive.setxattr(file, b"user.big", bytes(65536))
    before = drive.status()
    for code, attempt in [
        (errno.ENAMETOOLONG, lambda: drive.make(ROOT, b"x" * 256, FILE)),
        (errno.ENAMETOOLONG, lambda: drive.lookup(ROOT, b"x" * 256)),
        (errno.ENAMETOOLONG, lambda: drive.make(ROOT, b"s", stat.S_IFLNK, target=b"x" * 4096)),
        (errno.ENOENT, lambda: drive.make(ROOT, b"s", stat.S_IFLNK)),
        *[(errno.EINVAL, lambda name=name: put(drive, name)) for name in (b"", b".", b"..", b"a/b", b"a\0")],
        (errno.EINVAL, lambda: drive.rename(ROOT, b"file", ROOT, b"new", 4)),
        (errno.EINVAL, lambda: drive.readlink(file)),
        (errno.EINVAL, lambda: drive.write(symlink, 0, b"x")),
        (errno.EINVAL, lambda: drive.truncate(file, -1)),
        (errno.ENOTDIR, lambda: drive.lookup(file, b"x")),
        (errno.ENOTDIR, lambda: drive.listdir(file)),
        (errno.EISDIR, lambda: drive.read(folder, 0, 1)),
        (errno.EISDIR, lambda: drive.truncate(folder, 0)),
        (errno.EPERM, lambda: drive.link(folder, ROOT, b"new")),
        (errno.EMLINK, lambda: drive.link(file, ROOT, b"new")),
        (errno.EFBIG, lambda: drive.write(file, 2**63 - 1, b"x")),
        (errno.ESTALE, lambda: drive.getattr(999)),
        (errno.ENOTSUP, lambda: drive.setxattr(file, b"security.capability", b"")),
        (errno.ENODATA, lambda: drive.getxattr(file, b"security.capability")),
        (errno.EPERM, lambda: drive.setxattr(symlink, b"user.a", b"")),
        (errno.E2BIG, lambda: drive.setxattr(file, b"user.a", bytes(65537))),
        (errno.ENOSPC, lambda: drive.setxattr(file, b"user.a", bytes(65536))),
    ]:
        with refused(code):
            attempt()
    assert drive.status() == before


def test_every_link_is_known_on_a_node_that_has_looked_up_none(world, drive):
    ino = put(drive, b"first")
    folders = [drive.make(ROOT, b"%d" % number, DIRECTORY).ino for number in range(500)]
    for folder in folders:
        drive.link(ino, folder, b"n" * 200)
    drive.unlink(ROOT, b"first")
    drive.close()
    assert sorted(world.reader().links(ino)) == [(folder, b"n" * 200) for folder in folders]


@pytest.mark.parametrize("action", ["delete", "rename", "create"])
def test_a_listing_gives_each_entry_once_while_the_directory_changes(drive, action):
    names = [b"%d" % number for number in range(5000)]
    for name in names:
        drive.make(ROOT, name, FILE)
    seen, offset, end = [], 0, drive.getattr(ROOT).next_offset if action == "create" else None
    while batch := drive.listdir(ROOT, offset, limit=700, end=end):
        for entry in batch:
            seen.append(entry.name)
            if action == "delete":
                drive.unlink(ROOT, entry.name)
            elif action == "rename":
                drive.rename(ROOT, entry.name, ROOT, entry.name + b".new")
            else:
                drive.make(ROOT, entry.name + b".new", FILE)
        offset = batch[-1].offset
        assert len(seen) <= len(names)
        if len(seen) % 1400 == 0:
            drive.flush()
    assert seen == names


def test_an_unlinked_file_lives_until_its_last_release(drive):
    ino = put(drive, b"file", b"abc")
    drive.hold(ino)
    drive.hold(ino)
    drive.unlink(ROOT, b"file")
    drive.flush()
    drive.release(ino)
    drive.write(ino, 3, b"d")
    assert (engine.content(drive, ino), drive.links(ino), drive.getattr(ino).name) == (b"abcd", [], b"file")
    with refused(errno.ENOENT):
        drive.link(ino, ROOT, b"back")

    drive.release(ino)
    with refused(errno.ESTALE):
        drive.getattr(ino)
    assert drive.status().used_bytes == 0


def test_an_unlinked_file_that_cannot_be_deleted_at_its_release_goes_later(drive, monkeypatch):
    def full(fd, data, position):
        raise OSError(errno.ENOSPC, "full")

    ino = put(drive, b"file", b"abc")
    drive.hold(ino)
    drive.unlink(ROOT, b"file")
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", full)
        drive.release(ino)
    assert drive.status().used_bytes == 3
    drive.flush()
    engine.eventually(lambda: drive.status().used_bytes == 0)


@pytest.mark.parametrize("keep", [True, False])
def test_unlinked_files_outlive_a_crash_only_if_the_mount_does(world, drive, keep):
    drive.hold(put(drive, b"file", b"abc"))
    drive.unlink(ROOT, b"file")
    drive.abandon()
    assert world.open(keep_orphans=keep).status().used_bytes == (3 if keep else 0)


def test_nothing_can_be_made_in_a_deleted_directory(drive):
    folder = drive.make(ROOT, b"folder", DIRECTORY).ino
    drive.hold(folder)
    drive.rmdir(ROOT, b"folder")
    assert drive.listdir(folder) == []
    with refused(errno.ENOENT):
        put(drive, b"file", parent=folder)


def test_a_quota_refuses_only_growth_and_can_change(world):
    drive = world.open(quota=1000)
    ino = put(drive, b"file", bytes(1000))
    assert (drive.statfs().total_bytes, drive.statfs().free_bytes) == (1000, 0)
    with refused(errno.EDQUOT):
        drive.write(ino, 1000, b"x")
    with refused(errno.EDQUOT):
        drive.setxattr(ino, b"user.a", b"")

    drive.configure(quota=10, durability="Node")
    drive.write(ino, 0, b"overwrite")
    drive.truncate(ino, 900)
    drive.configure(quota=None, durability="Node")
    drive.write(ino, 900, bytes(5000))


def test_empty_files_cannot_get_round_a_quota(world):
    drive = world.open(quota=1000)
    for number in range(drive.statfs().free_inodes):
        put(drive, b"%d" % number)
    with refused(errno.EDQUOT):
        put(drive, b"one more")
