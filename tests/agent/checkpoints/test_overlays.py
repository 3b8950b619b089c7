"""A container's changes to its image come back in another container, on real overlayfs."""

import concurrent.futures
import contextlib
import mmap
import os
import random
import resource
import shutil
import socket
import stat
import threading
import tracemalloc

import pytest
import s3server
from agent.support import mounts, overlays
from agent.support.engine import NAMESPACE
from agent.support.overlays import ACL, CAPABILITY, FLAVOURS, PART

from sandgate_agent.checkpoints import checkpoint_store, restoring
from sandgate_agent.checkpoints.host import content
from sandgate_agent.checkpoints.model import sources
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.gc import collect

MIB = 1 << 20


@pytest.fixture
def reads(monkeypatch):
    """The size of each file that is read."""
    sizes, read = [], content.read
    monkeypatch.setattr(content, "read", lambda fd, size: sizes.append(size) or read(fd, size))
    return sizes


def change_everything(box):
    box.sh("""
        rm etc/motd; echo more >> etc/hosts; chown 7:8 usr/lib/libc
        rm -r etc/conf.d; mkdir etc/conf.d; echo c > etc/conf.d/c
        mv usr/share/doc usr/moved; echo new > usr/moved/deep/new; rm usr/moved/readme
        rm lib; mkdir lib; echo own > lib/own; rmdir run; echo file > run
        mkdir -p home/ada shared; : > home/empty; mkfifo -m 640 home/fifo; ln home/fifo home/fifo2
        ln -s /nowhere home/link; chown -h 5:6 home/link; ln home/link home/link2
        echo tool > home/tool; chown 9:9 home/tool; chmod 6755 home/tool; ln home/tool home/ada/again
        echo plain > shared/plain; chmod 3775 shared; chmod 750 .
    """)
    (box.root / os.fsdecode(b"\xff\n\\ " + b"x" * 251)).write_bytes(random.randbytes(700_000))
    os.setxattr(box.root / "home/tool", "security.capability", CAPABILITY)
    os.setxattr(box.root / "home/tool", b"user.\xfe", b"\0value")
    os.setxattr(box.root / "home/fifo", "system.posix_acl_access", ACL)
    os.setxattr(box.root / "shared", "system.posix_acl_default", ACL)
    os.utime(box.root / "home/link", ns=(0, -123_456_789_123), follow_symlinks=False)


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_every_kind_of_change_comes_back_and_survives_a_second_move(host, flavour):
    box = host.container(flavour)
    change_everything(box)
    host.take(box, "one")
    second = host.restore("one", options=flavour)
    host.take(second, "two", "one")

    assert second.state() == host.restore("two").state() == box.state()
    assert host.faults("one") == host.faults("two") == []
    assert not (second.upper / "usr/share/doc/deep").exists()


def test_an_untouched_container_has_an_empty_checkpoint(host):
    assert host.take(host.container(), "one").bytes == 0
    assert list(host.restore("one").upper.iterdir()) == []


def test_holes_stay_holes(host):
    box = host.container()
    with open(box.root / "sparse", "wb") as file:
        for position in 250_000, 1 << 33, (1 << 40) + 200_000:
            os.pwrite(file.fileno(), b"island", position)
        file.truncate(1 << 41)
    host.take(box, "one")
    second = host.restore("one")

    assert second.state() == box.state()
    assert (second.root / "sparse").stat().st_blocks <= (box.root / "sparse").stat().st_blocks + 8


def test_sockets_and_devices_are_left_out_and_what_they_replaced_stays_gone(host):
    box = host.container()
    box.sh("rm etc/motd; mknod null c 1 3")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(box.root / "etc/motd"))
    host.take(box, "one")

    assert set(box.state()) - set(host.restore("one").state()) == {b"/null", b"/etc/motd"}


def test_depth_needs_neither_long_paths_nor_many_descriptors(host):
    def descend(root, *, make):
        fd = os.open(root, os.O_PATH)
        for _ in range(1500):
            if make:
                os.mkdir("level", dir_fd=fd)
            above, fd = fd, os.open("level", os.O_PATH, dir_fd=fd)
            os.close(above)
        host.callback(os.close, fd)
        return fd

    box = host.container()
    box.sh("echo top > top")
    os.link(box.root / "top", "bottom", dst_dir_fd=descend(box.root, make=True))
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    host.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/proc/self/fd")) + 100, limits[1]))
    host.take(box, "one")
    second = host.restore("one")
    assert os.stat("bottom", dir_fd=descend(second.root, make=False)) == (second.root / "top").stat()

    other = host.container()
    other.sh("echo flat > level")
    host.take(other, "two")
    assert (host.restore("two", second).root / "level").read_text() == "flat\n"


@pytest.mark.parametrize("change", ["rm -r etc", "rm -r etc; ln -s usr etc", "rm -r etc; mkdir -p etc/hosts"])
def test_a_restore_leaves_mount_points_and_their_ancestors_in_place(host, change):
    box, second = host.container(), host.container()
    box.sh(f"{change}; echo hidden > proc/file; rm lib; mkdir lib")
    host.take(box, "one")
    second.mount_points = frozenset(
        {b"/", b"/proc", b"/proc/sys", b"/etc/hosts", b"/etc/conf.d/a", b"/lib/libc"}
    )
    # Where the container would have them: in another mount of the same file system.
    inside = host.path / "inside"
    inside.mkdir()
    mounts.call(mounts.libc.mount, second.root, inside, None, mounts.BIND, None)
    host.callback(mounts.unmount, inside)
    mounts.call(mounts.libc.mount, host.image / "etc/motd", inside / "etc/hosts", None, mounts.BIND, None)

    found = host.restore("one", second).state()

    assert (inside / "etc/hosts").read_text() == "motd\n"
    assert {path for path in found if path.startswith((b"/etc/", b"/proc/"))} == {
        b"/etc/hosts",
        b"/etc/conf.d",
        b"/etc/conf.d/a",
    }
    assert (second.root / "lib").is_symlink()


def test_mount_points_are_not_captured(host):
    box = host.container()
    box.sh("mkdir -p run/sandbox; echo secret > run/sandbox/token; echo kept > run/kept")
    box.mount_points = frozenset({b"/run/sandbox"})
    host.take(box, "one")

    assert os.listdir(host.restore("one").root / "run") == ["kept"]


def test_a_second_checkpoint_on_another_node_uploads_only_what_changed(host):
    box = host.container()
    (box.root / "big").write_bytes(random.randbytes(12 * MIB))
    for number in range(3000):
        folder = box.root / f"folder-{number // 100}"
        folder.mkdir(exist_ok=True)
        (folder / f"file-{number}").write_bytes(random.randbytes(100))
    first = host.take(box, "one")
    second = host.restore("one")
    assert host.take(second, "same", "one").uploaded_bytes < 20_000
    second.sh("mv big renamed; echo new > folder-0/a-new-one; rm folder-7/file-750")
    second.sh("echo edit | dd of=renamed bs=1 seek=5000000 conv=notrunc status=none")
    host.store.reset()

    taken = host.take(second, "two", "same")

    assert first.uploaded_bytes > first.bytes > 12 * MIB
    assert 256 << 10 < taken.uploaded_bytes <= host.store.uploaded < 330 << 10
    checkpoint_store.delete(host.store, NAMESPACE, "one")
    checkpoint_store.delete(host.store, NAMESPACE, "same")
    collect.run(host.store, NAMESPACE, min_age=0)
    assert host.restore("two").state() == second.state()


def test_the_frozen_pass_reads_only_what_changed_and_needs_no_store(host, reads):
    box = host.container()
    (box.root / "early").write_bytes(random.randbytes(MIB))
    overlays.settle()
    builder = host.builder(box, "one")
    builder.add(PART, box.source, live=True)
    (box.root / "late").write_bytes(random.randbytes(20 * MIB))
    reads.clear()

    host.store.down = True
    builder.add(PART, box.source, live=False)
    host.store.down = False
    builder.finish()

    assert reads == [20 * MIB]
    assert host.restore("one").state() == box.state()
    assert list((host.path / "cache").iterdir()) == []


def test_memory_stays_bounded_even_without_space_on_the_disk(host):
    box = host.container()
    with open(box.root / "big", "wb") as file:
        for _ in range(160):
            file.write(os.urandom(MIB))
    host.use(host.store, cache_limit=10 * MIB)
    tracemalloc.start()
    host.callback(tracemalloc.stop)
    builder = host.builder(box, "one")
    builder.add(PART, box.source, live=False)
    builder.finish()
    second = host.restore("one")

    assert tracemalloc.get_traced_memory()[1] < 80 * MIB
    assert second.state() == box.state()


def test_the_stat_cache_saves_reading_and_never_stands_in_for_missing_data(host, reads):
    box = host.container()
    box.sh("echo content > file")
    overlays.settle()
    host.take(box, "one")
    host.take(box, "two", "one")
    assert reads == [8]

    for name in "one", "two":
        checkpoint_store.delete(host.store, NAMESPACE, name)
    collect.run(host.store, NAMESPACE, min_age=0)
    host.take(box, "three", "two")
    assert host.restore("three").state() == box.state()

    restarted = host.container()
    restarted.stat_cache = box.stat_cache
    restarted.sh(f"echo CONTENT > file; touch -r {box.root}/file file")
    host.take(restarted, "four", "three")
    assert host.restore("four").state() == restarted.state()


@pytest.mark.parametrize("flavour", FLAVOURS[:2])
def test_stores_through_a_mapping_are_never_missed(host, flavour):
    box = host.container(flavour)
    (box.root / "db").write_bytes(b"0" * 8192)
    with open(box.root / "db", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[0:1] = b"1"
        overlays.settle()
        host.take(box, "one", between=lambda: mapped.write(b"2"))
        overlays.settle()
        host.take(box, "two", "one")
        mapped.write(b"3")
        host.take(box, "three", "two")

    assert (host.restore("one").root / "db").read_bytes()[:2] == b"20"
    assert (host.restore("three").root / "db").read_bytes()[:2] == b"23"


def test_a_file_that_has_only_just_changed_is_read_again(host, reads, monkeypatch):
    monkeypatch.setattr(overlays.stat_cache, "SETTLING_NS", 60 * 10**9)
    box = host.container()
    box.sh("echo content > file")
    host.take(box, "one")

    assert reads == [8, 8]


def test_a_damaged_base_is_not_built_on(host):
    box = host.container()
    change_everything(box)
    overlays.settle()
    for number in range(2):
        host.take(box, f"base-{number}")
        packs = sorted(host.path.glob("store/namespaces/*/packs/*/*"), key=lambda each: each.stat().st_size)
        packs[-number].unlink()  # its pages, then its chunks
        host.take(box, f"next-{number}", f"base-{number}")

        assert host.restore(f"next-{number}").state() == box.state()
        shutil.rmtree(host.path / "store/namespaces")


def test_a_restore_that_failed_half_way_can_be_repeated(host):
    box, second = host.container(), host.container()
    change_everything(box)
    (box.root / "var").mkdir()  # the last to be read, and to be restored
    (box.root / "var/big").write_bytes(random.randbytes(6 * MIB))
    host.take(box, "one")
    pack = max(host.path.glob("store/namespaces/*/packs/*/*"), key=lambda each: each.stat().st_size)
    sound = pack.read_bytes()
    pack.write_bytes(sound[: 3 * MIB])
    with pytest.raises(errors.Damaged, match="fails its hash"):
        host.restore("one", second)
    assert (second.root / "var/big").exists()
    pack.write_bytes(sound)

    assert host.restore("one", second).state() == box.state()


def test_a_part_of_another_kind_is_refused(host):
    box = host.container()
    host.take(box, "one")
    target = sources.PrivateDrive(f"file://{host.path}/private", "pod", "data")

    with pytest.raises(errors.Misconfigured, match="another kind"):
        restoring.restore(host.checkpoints, "one", PART, target, stat_cache=box.stat_cache)


def random_change(rng, root):
    paths = [root]
    for folder, folders, files in os.walk(root):
        folders.sort()
        paths += [os.path.join(folder, name) for name in sorted(folders + files)]
    old = rng.choice(paths[1:] or paths)
    folder = rng.choice([path for path in paths if stat.S_ISDIR(os.lstat(path).st_mode)])
    new = os.path.join(folder, rng.choice(["a", "b", "lib", "etc", "doc", "conf.d", "motd"]))

    def write(path):
        if os.path.lexists(path) and not stat.S_ISREG(os.lstat(path).st_mode):
            return
        with open(os.open(path, os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.seek(rng.choice([0, 0, 4000, 262_140, 900_000]))
            file.write(rng.randbytes(rng.choice([0, 10, 5000])) + bytes(rng.choice([0, 9000])))
            if rng.random() < 0.2:
                file.truncate(rng.randrange(300_000))

    changes = [
        lambda: write(new),
        lambda: write(old),
        lambda: os.mkdir(new),
        lambda: os.mkfifo(new),
        lambda: os.symlink("dangling", new),
        lambda: os.link(old, new, follow_symlinks=False),
        lambda: os.rename(old, new),
        lambda: os.rename(old, new),
        lambda: os.unlink(old),
        lambda: old != root and rng.random() < 0.3 and shutil.rmtree(old + "/"),
        lambda: os.chown(old, rng.randrange(3), rng.randrange(3), follow_symlinks=False),
        lambda: os.chmod(old, rng.randrange(0o10000)),
        lambda: os.setxattr(old, "user.note", rng.randbytes(4)),
        lambda: os.removexattr(old, "user.note"),
        lambda: os.setxattr(old, rng.choice(["system.posix_acl_access", "system.posix_acl_default"]), ACL),
    ]
    with contextlib.suppress(OSError):
        rng.choice(changes)()


@pytest.mark.parametrize("seed", range(int(os.environ.get("SANDGATE_SEEDS", "9"))))
def test_random_histories_come_back_as_the_kernel_has_them(host, seed, monkeypatch):
    monkeypatch.setattr(overlays.stat_cache, "SETTLING_NS", 20_000_000)
    rng, flavour = random.Random(seed), FLAVOURS[seed % 3]
    box, base = host.container(flavour), None

    def changes(count):
        for _ in range(count):
            random_change(rng, str(box.root))

    for name in "abcde":
        changes(40)
        overlays.settle()
        host.take(box, name, base, between=lambda: changes(8))
        if base:
            checkpoint_store.delete(host.store, NAMESPACE, base)
        collect.run(host.store, NAMESPACE, min_age=0)
        moved, base = host.restore(name, options=flavour), name

        assert moved.state() == box.state()
        assert host.faults(name) == []
        box = rng.choice([box, moved])


def test_the_live_pass_never_fails_for_a_changing_tree(host):
    box, stop = host.container(FLAVOURS[1]), threading.Event()

    def churn():
        rng = random.Random(0)
        while not stop.is_set():
            random_change(rng, str(box.root))

    builder = host.builder(box, "one")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        churning = pool.submit(churn)
        try:
            for _ in range(60):
                builder.add(PART, box.source, live=True)
        finally:
            stop.set()
        churning.result()
    builder.add(PART, box.source, live=False)
    builder.finish()

    assert host.restore("one").state() == box.state()


def test_the_whole_life_of_a_checkpoint_on_s3(host, tmp_path, monkeypatch):
    if not s3server.WEED.exists():
        missing = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        missing("SeaweedFS is not installed; run: make setup")
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in host.enter_context(s3server.Server(tmp_path)).environment().items():
        monkeypatch.setenv(name, value)
    url = f"s3://{s3server.BUCKET}/checkpoints"
    host.use(url)
    box = host.container()
    change_everything(box)
    host.take(box, "one")
    box.sh("echo later > later")
    host.take(box, "two", "one", between=lambda: checkpoint_store.delete(url, NAMESPACE, "one"))
    doomed = host.builder(box, "doomed")
    checkpoint_store.delete(url, NAMESPACE, "doomed")
    with pytest.raises(errors.StoreUnavailable, match="was deleted"):
        doomed.finish()
    collect.run(url, NAMESPACE, min_age=0)

    assert checkpoint_store.list_all(url) == {NAMESPACE: ["two"]}
    assert host.restore("two").state() == box.state()
    checkpoint_store.delete(url, NAMESPACE, "two")
    collect.run(url, NAMESPACE, min_age=0)
    location = host.checkpoints.location
    assert [each.key for each in location.store.list(location.prefix)] == [f"{location.prefix}ledger"]
