"""Stop the engine before each of its system calls, by a kill or a power cut, and start again."""

import os
import random
import stat
import threading

import pytest
from agent.support import engine
from agent.support.engine import NAME
from agent.support.history import METADATA, HistoryWorld

from sandgate_agent.drive.format.rows import ROOT
from sandgate_agent.drive.history import catalog, forks, snapshots
from sandgate_agent.drive.journal import state_directory

SECTOR = 512


class Recorder:
    """Notes, before each change to the disk, what the kernel has and what is certain to be on the disk."""

    def __init__(self, top, monkeypatch):
        self.top, self.moments, self.progress = top, [], None
        self._lock = threading.RLock()
        self._pins = {}  # an open descriptor keeps the kernel from using an inode number again
        self._durable = self._scan()
        for name in "pwrite", "rename", "unlink", "ftruncate", "mkdir", "fsync", "fdatasync":
            monkeypatch.setattr(os, name, self._wrap(name, getattr(os, name)))

    def _wrap(self, name, real):
        def call(*args, **kwargs):
            with self._lock:
                self.note()
                if name == "pwrite" and self._appends(*args):
                    real(args[0], args[1][: len(args[1]) // 2], args[2])
                    self.note()
                result = real(*args, **kwargs)
                if name.endswith("sync"):
                    ino = os.fstat(args[0]).st_ino
                    self._durable[ino] = self._scan().get(ino, b"")
                return result

        return call

    @staticmethod
    def _appends(fd, data, position):
        return position >= os.fstat(fd).st_size

    def note(self):
        moment = self._scan(), dict(self._durable), self.progress
        if not self.moments or moment != self.moments[-1]:
            self.moments.append(moment)

    def _scan(self):
        """By inode: a file's bytes, or a directory's entries."""
        found = {}

        def visit(path):
            ino = path.stat().st_ino
            if ino not in self._pins:
                self._pins[ino] = os.open(path, os.O_RDONLY)
            found[ino] = (
                {each.name: visit(each) for each in path.iterdir()} if path.is_dir() else path.read_bytes()
            )
            return ino

        self.root = visit(self.top)
        return found

    def close(self):
        for fd in self._pins.values():
            os.close(fd)


def restore(path, ino, moments, cached, durable, kept):
    """Write out a disk on which each unflushed name and sector survived if `kept()` says so."""
    now = cached[ino] if ino in cached else next(m[0][ino] for m in reversed(moments) if ino in m[0])
    old = durable.get(ino, type(now)())
    if isinstance(now, dict):
        path.mkdir()
        for name in sorted(now.keys() | old.keys()):
            if child := (now if kept() else old).get(name):
                restore(path / name, child, moments, cached, durable, kept)
    else:
        size = len(now if kept() else old)
        sectors = [
            (now if kept() else old)[at : at + SECTOR].ljust(SECTOR, b"\0") for at in range(0, size, SECTOR)
        ]
        path.write_bytes(b"".join(sectors)[:size])


def run_writer(world, recorder, durability):
    """Returns the Drive's states in order. `progress` has the last acknowledged one and the last fsynced."""
    noise = random.Random(0).randbytes
    recorder.progress = 0, 0
    drive = world.open(cache_limit=0, durability=durability)
    states = [{}]

    def did(_=None):
        states.append(engine.files(drive))
        recorder.progress = len(states) - 1, recorder.progress[1]

    def fsync():
        drive.fsync()
        recorder.progress = len(states) - 1, len(states) - 1

    def meanwhile(method, key):
        if method == "swap":
            world.store.before = None
            did(drive.write(2, 100, noise(1500)))
            if durability == "Node":
                fsync()
            did(drive.truncate(3, 66_000))

    did(drive.make(ROOT, b"small", engine.FILE))
    did(drive.write(2, 0, noise(2000)))
    did(drive.make(ROOT, b"large", engine.FILE))
    did(drive.write(3, 0, noise(70_000)))
    fsync()
    did(drive.make(ROOT, b"folder", stat.S_IFDIR))
    did(drive.rename(ROOT, b"small", 4, b"moved"))
    world.store.before = meanwhile
    drive.flush()
    did(drive.write(3, 10, noise(70_000)))
    did(drive.unlink(4, b"moved"))
    fsync()
    did(drive.write(3, 5, noise(900)))
    drive.close()
    recorder.progress = len(states) - 1, len(states) - 1
    recorder.note()
    return states


@pytest.mark.parametrize(
    ("event", "durability"),
    [
        ("kill", "Node"),
        ("power cut", "Node"),
        ("power cut, some sectors kept", "Node"),
        ("node lost", "Store"),
    ],
)
def test_a_crash_at_any_step_keeps_what_was_promised(tmp_path, monkeypatch, event, durability):
    world = engine.World(tmp_path / "live")
    with monkeypatch.context() as patch:
        recorder = Recorder(world.path, patch)
        states = run_writer(world, recorder, durability)
    recorder.close()
    assert len(recorder.moments) > 50

    chance = random.Random(1)
    kept = {"kill": lambda: True, "power cut, some sectors kept": lambda: chance.random() < 0.7}.get(
        event, bool
    )
    if event != "kill":
        monkeypatch.setattr(state_directory, "boot_id", lambda: "the next boot")
    for name in "fsync", "fdatasync":
        monkeypatch.setattr(os, name, lambda fd: None)  # these disks are thrown away
    for number, (cached, durable, (acknowledged, fsynced)) in enumerate(recorder.moments):
        after = engine.World(tmp_path / str(number), create=False)
        restore(after.path, recorder.root, recorder.moments[: number + 1], cached, durable, kept)
        after.url = world.url
        assert after.published() in states

        drive = after.open("b", take_over=True) if event == "node lost" else after.open(cache_limit=0)
        found = engine.files(drive)
        least = acknowledged if event == "kill" else fsynced
        assert found in states[least : acknowledged + 2], f"moment {number}"
        drive.close()
        assert after.published() == found


# Each step, and what it changes in the contents of the Drives and the snapshots.
HISTORY = [
    (lambda s: s.snapshot("two"), {"@two": b"second"}),
    (lambda s: forks.from_snapshot(*s.at, "fork", snapshot="one", metadata=METADATA), {"fork": b"first"}),
    (lambda s: forks.from_drive(*s.at, "twin", drive=NAME, metadata=METADATA), {"twin": b"second"}),
    (lambda s: s.recover(), {"@rescued": b"first work"}),
    (
        lambda s: forks.restore(*s.at, NAME, snapshot="one", token="t"),
        {NAME: b"first", "@before-restore": b"second"},
    ),
    (lambda s: snapshots.delete(*s.at, "two", uid="uid-1"), {"@two": None}),
    (lambda s: catalog.trash(*s.at, "twin"), {"twin": None}),
    (lambda s: forks.from_trash(*s.at, "back", drive="twin", born=1, metadata=METADATA), {"back": b"second"}),
    (lambda s: s.collect(keep_trash=0), {}),
]


def visible(directories, ino):
    """A disk without the store's temporary files, which nothing reads."""
    found = directories.get(ino, b"")
    if not isinstance(found, dict):
        return found
    children = {name: visible(directories, child) for name, child in found.items() if name[0] != "."}
    return {name: child for name, child in children.items() if child != {}}


@pytest.mark.parametrize("event", ["kill", "power cut"])
def test_a_crash_at_any_step_of_history_loses_nothing_and_the_step_can_be_repeated(
    tmp_path, monkeypatch, event
):
    for name in "fsync", "fdatasync":
        monkeypatch.setattr(os, name, lambda fd: None)  # the recorder keeps its own account of flushes
    history = HistoryWorld(tmp_path / "live", memory=False)
    history.write(b"first")
    history.snapshot("one")
    history.leave_fenced_journal(b"work")
    history.write(b"garbage")
    drive = history.open("b", cache_limit=0)  # leaves a pack that is mostly dead, for the collector to repack
    history.change(drive, b"second")
    engine.put(drive, b"scratch", random.Random(0).randbytes(1000))
    drive.flush()
    drive.unlink(engine.ROOT, b"scratch")
    drive.close()
    states = [history.contents()]
    with monkeypatch.context() as patch:
        recorder = Recorder(history.path, patch)
        for number, (step, changes) in enumerate(HISTORY):
            recorder.progress = number
            step(history)
            recorder.note()
            states.append({name: data for name, data in (states[-1] | changes).items() if data})
    recorder.close()
    assert any(key.endswith(".live") for key in history.keys("packs/"))

    if event != "kill":
        monkeypatch.setattr(state_directory, "boot_id", lambda: "the next boot")
    tried = []
    for number, (cached, durable, progress) in enumerate(recorder.moments):
        disk = progress, visible(cached if event == "kill" else durable, recorder.root)
        if disk in tried:
            continue
        tried.append(disk)
        after = HistoryWorld(tmp_path / str(number), memory=False, create=False)
        moments = recorder.moments[: number + 1]
        restore(after.path, recorder.root, moments, cached, durable, lambda: event == "kill")
        before, wanted = states[progress : progress + 2]

        after.collect()
        found = after.contents()
        for name in before.keys() | wanted.keys() | found.keys():
            assert found.get(name) in (before.get(name), wanted.get(name)), f"moment {number}"
        assert b"second" in (found[NAME], found.get("@before-restore"))
        HISTORY[progress][0](after)
        assert after.contents() == wanted, f"moment {number}"
        if "@rescued" in wanted:
            assert (after.location.read_head().fenced, after.logs()) == ((), [])
    assert len(tried) > 35
