"""Checkpoints of private Drives, and how checkpoints stand up to crashes and the collector."""

import itertools
import random
import stat
import threading

import pytest
from agent.support import engine, history
from agent.support.engine import DIRECTORY, NAME, NAMESPACE, ROOT

from sandgate_agent.checkpoints import checkpoint_store, restoring, taking
from sandgate_agent.checkpoints.model import sources
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import checkpoint_slots, gc_barrier

PART = "path:/data"
MIB = 1 << 20


class CheckpointWorld:
    """A shared store in memory, and pods that each have a private one."""

    def __init__(self, path):
        self.path, self._pods = path, []
        self.store = engine.WatchedStore(path / "unused")
        self.store.inner = self.direct = history.MemoryStore()
        self.checkpoints = checkpoint_store.CheckpointStore(
            self.store, NAMESPACE, cache_dir=str(path / "cache"), cache_limit=MIB
        )

    def pod(self, **files):
        pod = engine.World(self.path / f"pod-{len(self._pods)}", create=bool(files))
        pod.source = sources.PrivateDrive(pod.url, NAMESPACE, NAME)
        self._pods.append(pod)
        if files:
            add_files(pod, **files)
        return pod

    def builder(self, name, base=None, stat_cache=None):
        return taking.CheckpointBuilder(
            self.checkpoints, name, base=base, stat_cache=stat_cache or taking.StatCache()
        )

    def take(self, name, parts, base=None, stat_cache=None):
        builder = self.builder(name, base, stat_cache)
        for live in True, False:
            for part, pod in parts.items():
                builder.add(part, pod.source, live=live)
        return builder.finish()

    def restore(self, name, part=PART, into=None):
        into = into or self.pod()
        assert restoring.restore(self.checkpoints, name, part, into.source, stat_cache=taking.StatCache())
        return into

    def delete(self, name):
        checkpoint_store.delete(self.direct, NAMESPACE, name)

    def collect(self):
        return collect.run(self.direct, NAMESPACE, min_age=0, repack=True)

    def keys(self, kind=""):
        return [each.key for each in self.direct.list(f"namespaces/{NAMESPACE}/{kind}")]

    def at_request(self, number, action, *, hook="before"):
        """Returns a list that is empty unless that request was reached."""
        count, reached = itertools.count(), []

        def step(method, key, result=None):
            if next(count) == number:
                reached.append(key)
                action()
            return result

        setattr(self.store, hook, step)
        return reached

    def stop(self):
        for pod in self._pods:
            pod.stop()


def add_files(pod, **files):
    drive = pod.open()
    for name, data in files.items():
        engine.put(drive, name.encode(), data)
    drive.close()


@pytest.fixture
def world(tmp_path):
    made = CheckpointWorld(tmp_path)
    yield made
    made.stop()


@pytest.fixture
def pod(world):
    return world.pod(file=b"first")


def test_a_private_drive_comes_back_with_its_numbers_times_links_and_attributes(world, pod):
    drive = pod.open()
    folder = drive.make(ROOT, b"folder", DIRECTORY).ino
    drive.make(folder, b"pipe", stat.S_IFIFO | 0o600)
    ino = engine.put(drive, b"big", random.randbytes(MIB), folder)
    drive.write(ino, 5 * MIB, b"after a hole")
    drive.link(ino, ROOT, b"twin")
    drive.setxattr(ino, b"user.note", b"kept")
    drive.close()

    world.take("one", {PART: pod})
    second = world.restore("one")

    assert second.published() == pod.published()
    assert list(engine.walk(second.reader())) == list(engine.walk(pod.reader()))
    assert second.reader().getxattr(ino, b"user.note") == b"kept"
    add_files(second, more=b"it is writable")
    assert second.published()[b"more"] == b"it is writable"


def test_both_directions_move_only_what_changed(world):
    small = {f"file-{number}": random.randbytes(50) for number in range(2000)}
    world.take("one", {PART: world.pod(big=random.randbytes(3 * MIB), **small)})
    second, third = world.restore("one"), world.restore("one")
    assert world.take("same", {PART: second}, "one").uploaded_bytes == 0
    add_files(second, new=b"new")

    assert 0 < world.take("two", {PART: second}, "same").uploaded_bytes < 40_000
    world.store.reset()
    assert world.restore("two", into=third).published() == second.published()
    assert world.store.downloaded < MIB


def test_remembered_copies_of_pages_are_used_only_while_the_base_has_them(world):
    pod = world.pod(**{f"file-{number}": random.randbytes(50) for number in range(1000)})
    stat_cache = taking.StatCache()
    world.take("one", {PART: pod}, None, stat_cache)
    assert world.take("same", {PART: pod}, "one", stat_cache).uploaded_bytes == 0
    add_files(pod, new=b"new")
    world.take("two", {PART: pod}, "same", stat_cache)
    assert world.restore("two").published() == pod.published()

    for key in world.keys("packs/"):
        world.direct.delete(key)
    world.take("three", {PART: pod}, "two", stat_cache)
    assert world.restore("three").published() == pod.published()


def test_the_checkpoint_has_the_drive_as_it_was_while_frozen(world, pod):
    builder = world.builder("one")
    world.store.down = True
    builder.add(PART, pod.source, live=False)
    world.store.down = False
    drive = pod.open()
    drive.unlink(ROOT, b"file")
    drive.close()
    collect.run(pod.url, NAMESPACE, min_age=0)
    builder.finish()

    assert world.restore("one").published() == {b"file": b"first"}


def test_parts_that_are_not_added_are_taken_from_the_base(world, pod):
    world.take("one", {PART: pod, "other": world.pod(other=b"kept")})
    add_files(pod, more=b"second")
    assert world.take("two", {PART: pod}, "one").bytes == len(b"firstsecondkept")
    world.delete("one")
    world.collect()

    assert world.restore("two", "other").published() == {b"other": b"kept"}
    assert not restoring.restore(
        world.checkpoints, "two", "unknown", pod.source, stat_cache=taking.StatCache()
    )


def test_a_lost_base_matters_only_to_a_part_that_would_come_from_it(world, pod):
    world.take("one", {PART: pod, "other": pod})
    stat_cache = taking.StatCache()
    restoring.restore(world.checkpoints, "one", PART, world.pod().source, stat_cache=stat_cache)
    world.delete("one")
    builder = world.builder("two", "one", stat_cache)
    with pytest.raises(errors.Damaged, match=r"everything would have to come .* does not exist"):
        builder.finish(expected=[])
    builder.add(PART, pod.source, live=False)
    with pytest.raises(errors.Damaged, match="other would have to come"):
        builder.finish()
    with pytest.raises(errors.Damaged, match="third would have to come"):
        builder.finish(expected=[PART, "third"])
    builder.finish(expected=[PART])

    assert world.restore("two").published() == pod.published()


@pytest.mark.parametrize("lost", [0, 1])
def test_a_damaged_part_is_never_taken_from_the_base_but_can_be_taken_again(world, pod, lost):
    world.take("one", {PART: pod})
    world.direct.delete(sorted(world.keys("packs/"), key=lambda key: len(world.direct.get(key).data))[lost])

    with pytest.raises(errors.Damaged, match="would have to come from the previous checkpoint"):
        world.take("two", {}, "one")
    world.take("three", {PART: pod}, "one")
    assert world.restore("three").published() == pod.published()


def test_a_part_that_could_not_be_read_fails_the_checkpoint(world, pod):
    builder = world.builder("one")
    builder.add(PART, pod.source, live=True)
    with pytest.raises(errors.DriveNotFound):
        builder.add(PART, world.pod().source, live=False)

    with pytest.raises(errors.DriveError, match="could not be read"):
        builder.finish()


def test_refusals_say_why(world, pod):
    world.take("one", {PART: pod})
    world.builder("open")
    pod.open()
    with pytest.raises(errors.DriveInUse):
        world.restore("one", into=pod)
    for name in "open", "never":
        with pytest.raises(errors.CheckpointNotFound, match=name):
            world.restore(name)
    with pytest.raises(errors.CheckpointExists):
        world.builder("one")
    with pytest.raises(errors.Misconfigured):
        world.delete("../ledger")
    world.store.down = True
    with pytest.raises(errors.StoreUnavailable):
        world.builder("two")


def test_deleted_and_abandoned_checkpoints_leave_nothing(world, pod):
    done, abandoned = world.builder("done"), world.builder("abandoned")
    for builder in done, abandoned:
        builder.add(PART, pod.source, live=True)
    done.finish()
    for builder in done, abandoned:
        builder.close()
    assert checkpoint_store.list_all(world.direct) == {NAMESPACE: ["done"]}

    for _ in range(2):
        world.delete("done")
    world.collect()
    assert world.keys() == [f"namespaces/{NAMESPACE}/ledger"]
    assert checkpoint_store.list_all(world.direct) == {}


def test_a_repacked_checkpoint_is_restored_and_built_on(world):
    kept, dropped = (random.Random(seed).randbytes(100_000) for seed in range(2))
    world.take("one", {PART: world.pod(dropped=dropped, kept=kept)})
    pod = world.pod(kept=kept)
    world.take("two", {PART: pod}, base="one")
    world.delete("one")
    assert world.collect().bytes > len(dropped)

    world.store.reset()
    world.take("three", {PART: pod}, base="two")

    assert world.store.uploaded < len(kept)
    assert world.restore("three").published() == {b"kept": kept}


def test_an_upload_lapses_after_a_day_and_can_then_never_finish(world, pod):
    builder = world.builder("one")
    builder.add(PART, pod.source, live=True)
    assert world.collect().packs == 0
    world.direct.now += int(checkpoint_slots.UPLOAD_LIFETIME) + 1
    world.collect()
    assert world.keys() == [f"namespaces/{NAMESPACE}/ledger"]

    with pytest.raises(errors.StoreUnavailable, match="take another"):
        builder.finish()
    assert world.keys("checkpoints/") == []


def test_the_id_of_a_dead_upload_can_be_tried_again(world, pod):
    dead = world.builder("one")
    world.take("one", {PART: pod})
    with pytest.raises(errors.StoreUnavailable):
        dead.finish()
    dead.close()

    assert world.restore("one").published() == pod.published()


@pytest.mark.parametrize("hook", ["before", "after"])
def test_a_crash_at_any_request_leaves_the_whole_checkpoint_or_none(world, pod, hook):
    def crash():
        raise errors.StoreUnavailable("the process dies here")

    world.take("base", {PART: pod})
    add_files(pod, more=b"second")
    for number in itertools.count():
        name, reached = f"try-{number}", world.at_request(number, crash, hook=hook)
        try:
            world.take(name, {PART: pod}, "base")
        except errors.StoreUnavailable:
            assert reached
        setattr(world.store, hook, None)
        world.collect()
        try:
            assert world.restore(name).published() == pod.published()
        except errors.CheckpointNotFound:
            assert reached
        world.delete(name)
        if not reached:
            break
    assert number > 10
    assert world.restore("base").published() == {b"file": b"first"}


def test_a_restore_that_fails_at_any_request_can_be_repeated(world, pod):
    def fail():
        raise errors.StoreUnavailable("down")

    world.take("one", {PART: pod})
    for number in itertools.count():
        target, reached = world.pod(stale=b"from before"), world.at_request(number, fail)
        try:
            world.restore("one", into=target)
        except errors.StoreUnavailable:
            assert target.published() == {b"stale": b"from before"}
        world.store.before = None
        assert world.restore("one", into=target).published() == pod.published()
        if not reached:
            break


def test_a_whole_round_at_any_request_harms_no_upload_even_if_its_base_is_deleted(world, pod):
    later = world.pod(file=b"first", more=b"second")

    def interfere():
        world.delete("base")
        world.collect()

    for number in itertools.count():
        world.take("base", {PART: pod})
        reached = world.at_request(number, interfere)
        world.take("next", {PART: later}, "base")
        world.store.before = None
        interfere()
        assert world.restore("next").published() == later.published()
        world.delete("next")
        if not reached:
            break
    assert number > 10


@pytest.mark.parametrize("begun", [False, True])
def test_an_upload_that_moves_at_any_request_of_a_round_loses_nothing(world, pod, begun):
    collectors = CheckpointWorld(world.path)
    collectors.store.inner = world.direct

    def move():
        # The name sorts before its base's, which is the order in which a collector would miss both.
        finishing = builder or world.builder("a-next", "base")
        world.delete("base")
        finishing.add("other", pod.source, live=False)
        finishing.finish()

    for number in itertools.count():
        world.take("base", {PART: pod})
        builder = world.builder("a-next", "base") if begun else None
        reached = collectors.at_request(number, move)
        collect.run(collectors.store, NAMESPACE, min_age=0)
        if not reached:
            break
        for part in PART, "other":
            assert world.restore("a-next", part).published() == {b"file": b"first"}
        world.delete("a-next")
    assert number > 8


def test_a_collector_does_not_bring_back_a_reservation_that_was_deleted(world):
    location = world.checkpoints.location
    checkpoint_slots.reserve(location, "one")
    world.store.before = lambda method, key: method == "swap" and world.delete("one")
    checkpoint_slots.cancel_unfinished(location, "one", lapsed=False)

    assert world.keys() == []


def test_a_restore_outlives_the_deletion_of_its_checkpoint(world, pod):
    def interfere(method, key):
        if "/packs/" in key:
            world.delete("one")
            world.collect()

    world.take("one", {PART: pod})
    world.store.before = interfere

    assert world.restore("one").published() == pod.published()


def test_forks_build_on_one_base_at_once(world, pod):
    world.take("base", {PART: pod})
    gc_barrier.begin_round(world.checkpoints.location)
    forks = {name: world.pod(file=b"first", own=name.encode()) for name in "abcd"}
    threads = [
        threading.Thread(target=world.take, args=(name, {PART: forks[name]}, "base")) for name in forks
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    world.delete("base")
    world.collect()

    for name, fork in forks.items():
        assert world.restore(name).published() == fork.published()
