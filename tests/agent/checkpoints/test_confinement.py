"""A restore writes nothing outside the container, whatever the checkpoint and the tree hold.

"Outside" is a directory of the test's own, beside the container.
"""

import contextlib
import os
import stat

import pytest
from agent.support import overlays

from sandgate_agent.checkpoints.host import applying, cursor
from sandgate_agent.checkpoints.transfer import btree_build, sink
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.history import checkpoint_slots

FILE, DIRECTORY, LINK = stat.S_IFREG | 0o666, stat.S_IFDIR | 0o777, stat.S_IFLNK | 0o777


@pytest.fixture
def outside(host):
    path = host.path / "outside"
    (path / "folder").mkdir(parents=True)
    (path / "file").write_text("the host's")
    before = overlays.state(path), overlays.state(host.image)
    yield path
    assert (overlays.state(path), overlays.state(host.image)) == before


def inode(ino, mode, **more):
    return {rows.key(ino, rows.INODE): rows.Inode(ino, mode, 66, 66, 1, 0, 0, 0, 1, b"", **more)}


def entry(parent, name, ino):
    return {rows.key(parent, rows.ENTRY) + name: rows.Entry(ino, 3)}


def forge(host, found):
    location = host.checkpoints.location
    into, items = sink.Sink(location), sorted((inode(1, DIRECTORY) | found).items())
    root = btree_build.build([(key, rows.encode(row)) for key, row in items], into.add_page)
    into.flush()
    commit = head.Commit(root=root, next_inode=9, inodes=0, used_bytes=0, time_ns=0, epoch=0, segment=0)
    parts = {overlays.PART: checkpoint_slots.Part(kind="overlay", commit=commit)}
    checkpoint_slots.fill(location, "forged", checkpoint_slots.reserve(location, "forged"), parts)


def test_symlinks_in_a_checkpoint_are_neither_read_nor_written_through(host, outside):
    box = host.container()
    box.sh(f"""
        ln -s {outside}/file absolute; ln -s ../../outside relative; ln absolute twin
        chown -h 66:66 absolute relative
    """)

    assert host.take(box, "one").bytes == 0
    assert host.restore("one").state() == box.state()


def test_symlinks_in_the_target_are_replaced_and_not_followed(host, outside):
    box, second = host.container(), host.container()
    box.sh("""
        mkdir -m 777 a; echo x > a/file; echo x > b; mkfifo c; ln b d; rm etc/motd
        rm -r usr/share; rm lib; mkdir lib; echo x > lib/libc
    """)
    host.take(box, "one")
    second.sh(f"""
        ln -s {outside} a; ln -s {outside}/file b; ln -s {outside}/new c; ln -s {outside} d
        ln -s {outside} usr/share/doc/way-out
    """)

    assert host.restore("one", second).state() == box.state()


def test_a_tree_that_changes_at_any_moment_of_a_restore_leads_nowhere(host, outside, monkeypatch):
    box = host.container()
    box.sh("mkdir -p a/folder; echo x > a/file; ln a/file a/twin; ln -s x a/link; mkfifo a/pipe; rm etc/motd")
    box.sh("chown -hR 66:66 a")
    host.take(box, "one")
    target, countdown = None, 0

    def sabotage():
        for name, way_out in [*((f"a/{each}", "file") for each in ("file", "link", "pipe")), ("a", "")]:
            with contextlib.suppress(OSError):
                os.rename(target.root / name, target.root / f"{name}-moved")
            with contextlib.suppress(OSError):
                os.symlink(outside / way_out, target.root / name)

    def interrupted(call):
        def wrapper(*arguments, **options):
            nonlocal countdown
            countdown -= 1
            if countdown == 0:
                sabotage()
            return call(*arguments, **options)

        return wrapper

    apply = applying.apply

    def apply_with_interruption(*arguments):
        with monkeypatch.context() as patch:
            for name in "open", "mkdir", "symlink", "mkfifo", "link", "unlink", "chown", "chmod", "utime":
                patch.setattr(os, name, interrupted(getattr(os, name)))
            apply(*arguments)

    monkeypatch.setattr(applying, "apply", apply_with_interruption)
    moment = 0
    while countdown <= 0:
        target, moment = host.container(), moment + 1
        countdown = moment
        with contextlib.suppress(OSError):
            host.restore("one", target)
    assert moment > 30


def test_a_directory_that_moves_up_does_not_lead_above_the_root(host):
    box = host.container()
    box.sh("mkdir -p a/b/c")
    with contextlib.closing(cursor.Cursor(box.source.merged)) as at:
        at.go([b"a", b"b", b"c"])
        box.sh("mv a/b/c c")
        for _ in range(3):
            at.up()

        assert os.path.samestat(os.fstat(at.fd), box.root.stat())


HOSTILE = {
    "dot dot": inode(2, DIRECTORY) | entry(1, b"..", 2),
    "dot": inode(2, DIRECTORY) | entry(1, b".", 2),
    "slash": inode(2, FILE) | entry(1, b"../../outside/file", 2),
    "nul": inode(2, FILE) | entry(1, b"a\0b", 2),
    "below a symlink": inode(2, LINK, target=b"../../outside")
    | inode(3, FILE)
    | entry(1, b"a", 2)
    | entry(2, b"file", 3),
    "loop": inode(2, DIRECTORY) | entry(1, b"a", 2) | entry(2, b"b", 2),
    "link to the root": entry(1, b"a", 1),
    "link to nothing": entry(1, b"a", 7),
    "device": inode(2, stat.S_IFCHR | 0o666, rdev=os.makedev(1, 3)) | entry(1, b"a", 2),
    "root is a symlink": inode(1, LINK, target=b"../../outside"),
    "chunk past the end": inode(2, FILE) | {rows.numbered_key(2, rows.DATA, 5): rows.Chunk(bytes(56), 1)},
}


@pytest.mark.parametrize("kind", HOSTILE)
def test_hostile_rows_are_refused_before_anything_is_written(host, outside, kind):
    forge(host, HOSTILE[kind])
    box = host.container()

    with pytest.raises(errors.Damaged, match="checkpoint is damaged"):
        host.restore("forged", box)
    assert list(box.upper.iterdir()) == []


@pytest.mark.parametrize("flavour", overlays.FLAVOURS)
def test_a_checkpoint_cannot_set_the_attributes_of_overlayfs_or_of_the_host(host, flavour):
    names = b"trusted.overlay.redirect", b"user.overlay.redirect", b"trusted.other", b"security.other"
    xattrs = rows.Xattrs(dict.fromkeys([*names, b"user.fine"], b"/etc"))
    forge(host, inode(2, FILE) | entry(1, b"a", 2) | {rows.key(2, rows.XATTRS): xattrs})

    assert os.listxattr(host.restore("forged", options=flavour).upper / "a") == ["user.fine"]
