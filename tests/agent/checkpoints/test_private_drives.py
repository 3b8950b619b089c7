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


class Site:
    """A shared store in memory, and pods that each have a private one."""

    def __init__(self, path):
        self.path, self._pods = path, []
        self.store = engine.WatchedStore(path / "unused")
        self.store.inner = self.direct = history.MemoryStore()
        self.shelf = checkpoint_store.CheckpointStore(
            self.store, NAMESPACE, cache_dir=str(path / "cache"), cache_limit=MIB
        )

    def pod(self, **files):
        pod = engine.World(self.path / f"pod-{len(self._pods)}", create=bool(files))
        pod.source = sources.PrivateDrive(pod.url, NAMESPACE, NAME)
        self._pods.append(pod)
        if files:
            add_files(pod, **files)
        return pod

    def draft(self, name, base=None, stat_cache=None):
        return taking.CheckpointBuilder(
            self.shelf, name, base=base, stat_cache=stat_cache or taking.StatCache()
        )

    def take(self, name, parts, base=None):
        draft = self.draft(name, base)
        for live in True, False:
            for part, pod in parts.items():
                draft.add(part, pod.source, live=live)
        return draft.finish()

    def restore(self, name, part=PART, into=None):
        into = into or self.pod()
        assert restoring.restore(self.shelf, name, part, into.source, stat_cache=taking.StatCache())
        return into

    def delete(self, name):
        checkpoint_store.delete(self.direct, NAMESPACE, name)

    def collect(self):
        return collect.run(self.direct, NAMESPACE, min_age=0)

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
def site(tmp_path):
    made = Site(tmp_path)
    yield made
    made.stop()


@pytest.fixture
def pod(site):
    return site.pod(file=b"first")


def test_a_private_drive_comes_back_with_its_numbers_times_links_and_attributes(site, pod):
    drive = pod.open()
    folder = drive.make(ROOT, b"folder", DIRECTORY).ino
    drive.make(folder, b"pipe", stat.S_IFIFO | 0o600)
    ino = engine.put(drive, b"big", random.randbytes(MIB), folder)
    drive.write(ino, 5 * MIB, b"after a hole")
    drive.link(ino, ROOT, b"twin")
    drive.setxattr(ino, b"user.note", b"kept")
    drive.close()

    site.take("one", {PART: pod})
    second = site.restore("one")

    assert second.published() == pod.published()
    assert list(engine.walk(second.reader())) == list(engine.walk(pod.reader()))
    assert second.reader().getxattr(ino, b"user.note") == b"kept"
    add_files(second, more=b"it is writable")
    assert second.published()[b"more"] == b"it is writable"


def test_both_directions_move_only_what_changed(site):
    small = {f"file-{number}": random.randbytes(50) for number in range(2000)}
    site.take("one", {PART: site.pod(big=random.randbytes(3 * MIB), **small)})
    second, third = site.restore("one"), site.restore("one")
    assert site.take("same", {PART: second}, "one").uploaded_bytes == 0
    add_files(second, new=b"new")

    assert 0 < site.take("two", {PART: second}, "same").uploaded_bytes < 40_000
    site.store.reset()
    assert site.restore("two", into=third).published() == second.published()
    assert site.store.downloaded < MIB


def test_the_checkpoint_has_the_drive_as_it_was_while_frozen(site, pod):
    draft = site.draft("one")
    site.store.down = True
    draft.add(PART, pod.source, live=False)
    site.store.down = False
    drive = pod.open()
    drive.unlink(ROOT, b"file")
    drive.close()
    collect.run(pod.url, NAMESPACE, min_age=0)
    draft.finish()

    assert site.restore("one").published() == {b"file": b"first"}


def test_parts_that_are_not_added_are_carried_over(site, pod):
    site.take("one", {PART: pod, "other": site.pod(other=b"kept")})
    add_files(pod, more=b"second")
    assert site.take("two", {PART: pod}, "one").bytes == len(b"firstsecondkept")
    site.delete("one")
    site.collect()

    assert site.restore("two", "other").published() == {b"other": b"kept"}
    assert not restoring.restore(site.shelf, "two", "unknown", pod.source, stat_cache=taking.StatCache())


def test_a_lost_base_matters_only_to_a_part_that_would_be_carried(site, pod):
    site.take("one", {PART: pod, "other": pod})
    memo = taking.StatCache()
    restoring.restore(site.shelf, "one", PART, site.pod().source, stat_cache=memo)
    site.delete("one")
    draft = site.draft("two", "one", memo)
    with pytest.raises(errors.Damaged, match=r"everything would have to come .* does not exist"):
        draft.finish(expected=[])
    draft.add(PART, pod.source, live=False)
    with pytest.raises(errors.Damaged, match="other would have to come"):
        draft.finish()
    with pytest.raises(errors.Damaged, match="third would have to come"):
        draft.finish(expected=[PART, "third"])
    draft.finish(expected=[PART])

    assert site.restore("two").published() == pod.published()


@pytest.mark.parametrize("lost", [0, 1])
def test_a_damaged_part_is_never_carried_over_but_can_be_taken_again(site, pod, lost):
    site.take("one", {PART: pod})
    site.direct.delete(sorted(site.keys("packs/"), key=lambda key: len(site.direct.get(key).data))[lost])

    with pytest.raises(errors.Damaged, match="would have to come from the previous checkpoint"):
        site.take("two", {}, "one")
    site.take("three", {PART: pod}, "one")
    assert site.restore("three").published() == pod.published()


def test_a_part_that_could_not_be_read_fails_the_checkpoint(site, pod):
    draft = site.draft("one")
    draft.add(PART, pod.source, live=True)
    with pytest.raises(errors.DriveNotFound):
        draft.add(PART, site.pod().source, live=False)

    with pytest.raises(errors.DriveError, match="could not be read"):
        draft.finish()


def test_refusals_say_why(site, pod):
    site.take("one", {PART: pod})
    site.draft("open")
    pod.open()
    with pytest.raises(errors.DriveInUse):
        site.restore("one", into=pod)
    for name in "open", "never":
        with pytest.raises(errors.CheckpointNotFound, match=name):
            site.restore(name)
    with pytest.raises(errors.CheckpointExists):
        site.draft("one")
    with pytest.raises(errors.Misconfigured):
        site.delete("../ledger")
    site.store.down = True
    with pytest.raises(errors.StoreUnavailable):
        site.draft("two")


def test_deleted_and_abandoned_checkpoints_leave_nothing(site, pod):
    done, abandoned = site.draft("done"), site.draft("abandoned")
    for draft in done, abandoned:
        draft.add(PART, pod.source, live=True)
    done.finish()
    for draft in done, abandoned:
        draft.close()
    assert checkpoint_store.list_all(site.direct) == {NAMESPACE: ["done"]}

    for _ in range(2):
        site.delete("done")
    site.collect()
    assert site.keys() == [f"namespaces/{NAMESPACE}/ledger"]
    assert checkpoint_store.list_all(site.direct) == {}


def test_a_draft_lapses_after_a_day_and_can_then_never_finish(site, pod):
    draft = site.draft("one")
    draft.add(PART, pod.source, live=True)
    assert site.collect().packs == 0
    site.direct.now += int(checkpoint_slots.DRAFT_LIFETIME) + 1
    site.collect()
    assert site.keys() == [f"namespaces/{NAMESPACE}/ledger"]

    with pytest.raises(errors.StoreUnavailable, match="take another"):
        draft.finish()
    assert site.keys("checkpoints/") == []


def test_the_id_of_a_dead_draft_can_be_tried_again(site, pod):
    dead = site.draft("one")
    site.take("one", {PART: pod})
    with pytest.raises(errors.StoreUnavailable):
        dead.finish()
    dead.close()

    assert site.restore("one").published() == pod.published()


@pytest.mark.parametrize("hook", ["before", "after"])
def test_a_crash_at_any_request_leaves_the_whole_checkpoint_or_none(site, pod, hook):
    def crash():
        raise errors.StoreUnavailable("the process dies here")

    site.take("base", {PART: pod})
    add_files(pod, more=b"second")
    for number in itertools.count():
        name, reached = f"try-{number}", site.at_request(number, crash, hook=hook)
        try:
            site.take(name, {PART: pod}, "base")
        except errors.StoreUnavailable:
            assert reached
        setattr(site.store, hook, None)
        site.collect()
        try:
            assert site.restore(name).published() == pod.published()
        except errors.CheckpointNotFound:
            assert reached
        site.delete(name)
        if not reached:
            break
    assert number > 10
    assert site.restore("base").published() == {b"file": b"first"}


def test_a_restore_that_fails_at_any_request_can_be_repeated(site, pod):
    def fail():
        raise errors.StoreUnavailable("down")

    site.take("one", {PART: pod})
    for number in itertools.count():
        target, reached = site.pod(stale=b"from before"), site.at_request(number, fail)
        try:
            site.restore("one", into=target)
        except errors.StoreUnavailable:
            assert target.published() == {b"stale": b"from before"}
        site.store.before = None
        assert site.restore("one", into=target).published() == pod.published()
        if not reached:
            break


def test_a_whole_round_at_any_request_harms_no_draft_even_if_its_base_is_deleted(site, pod):
    later = site.pod(file=b"first", more=b"second")

    def interfere():
        site.delete("base")
        site.collect()

    for number in itertools.count():
        site.take("base", {PART: pod})
        reached = site.at_request(number, interfere)
        site.take("next", {PART: later}, "base")
        site.store.before = None
        interfere()
        assert site.restore("next").published() == later.published()
        site.delete("next")
        if not reached:
            break
    assert number > 10


@pytest.mark.parametrize("begun", [False, True])
def test_a_draft_that_moves_at_any_request_of_a_round_loses_nothing(site, pod, begun):
    collectors = Site(site.path)
    collectors.store.inner = site.direct

    def move():
        # The name sorts before its base's, which is the order in which a collector would miss both.
        finishing = draft or site.draft("a-next", "base")
        site.delete("base")
        finishing.add("other", pod.source, live=False)
        finishing.finish()

    for number in itertools.count():
        site.take("base", {PART: pod})
        draft = site.draft("a-next", "base") if begun else None
        reached = collectors.at_request(number, move)
        collect.run(collectors.store, NAMESPACE, min_age=0)
        if not reached:
            break
        for part in PART, "other":
            assert site.restore("a-next", part).published() == {b"file": b"first"}
        site.delete("a-next")
    assert number > 8


def test_a_collector_does_not_bring_back_a_reservation_that_was_deleted(site):
    area = site.shelf.area
    checkpoint_slots.reserve(area, "one")
    site.store.before = lambda method, key: method == "swap" and site.delete("one")
    checkpoint_slots.settle(area, "one", lapsed=False)

    assert site.keys() == []


def test_a_restore_outlives_the_deletion_of_its_checkpoint(site, pod):
    def interfere(method, key):
        if "/packs/" in key:
            site.delete("one")
            site.collect()

    site.take("one", {PART: pod})
    site.store.before = interfere

    assert site.restore("one").published() == pod.published()


def test_forks_build_on_one_base_at_once(site, pod):
    site.take("base", {PART: pod})
    gc_barrier.begin(site.shelf.area)
    forks = {name: site.pod(file=b"first", own=name.encode()) for name in "abcd"}
    threads = [threading.Thread(target=site.take, args=(name, {PART: forks[name]}, "base")) for name in forks]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    site.delete("base")
    site.collect()

    for name, fork in forks.items():
        assert site.restore(name).published() == fork.published()
