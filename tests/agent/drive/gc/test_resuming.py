"""A collection that is paused, or fails, goes on from where it was."""

import itertools
import random

import pytest
from agent.support import engine
from agent.support.engine import NAME, NAMESPACE
from agent.support.history import DAY

from sandgate import storage
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import collect, inventory, marking, sweeping
from sandgate_agent.drive.history import catalog, checkpoint_slots, holds
from sandgate_agent.node.host import collection

POLICY = collect.Policy(min_age=0, repack=True)


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(inventory, "PAGE", 3)
    monkeypatch.setattr(marking, "STEP_PAGES", 1)
    monkeypatch.setattr(sweeping, "STEP_PACKS", 3)


@pytest.fixture
def files(history):
    """Each commit leaves a pack of which half stays live."""
    chance, drive = random.Random(0), history.open(cache_limit=0)
    for number in range(4):
        history.change(drive, chance.randbytes(1000))
        engine.put(drive, b"%d" % number, chance.randbytes(1000))
        drive.flush()
    drive.close()
    return history.published()


def advance(history, *, pause=True):
    location = head.locate_namespace(*history.at)
    return collect.advance(location, POLICY, str(history.path / "gc/progress"), should_pause=lambda: pause)


def advance_until(history, reached):
    while not reached():
        assert advance(history) is None


def rounds(history):
    return history.location.read_head().sweep


def test_after_a_failure_of_any_request_it_ends_as_it_would_have_and_repeats_one_step(history, files):
    objects = dict(history.store.inner.objects)
    history.store.reset()
    whole = advance(history, pause=False)
    requests, keys = history.store.calls.total(), history.keys("packs/")
    assert any(key.endswith(".live") for key in keys)
    for failing, hook in itertools.product(range(requests), ["before", "after"]):
        history.store.inner.objects = dict(objects)
        history.store.reset()

        def fail(method, key, result=None, left=itertools.count(failing, -1)):  # noqa: B008
            if not next(left):
                raise errors.StoreUnavailable("the test's outage")
            return result

        setattr(history.store, hook, fail)
        with pytest.raises(errors.StoreUnavailable):
            advance(history, pause=False)
        assert advance(history, pause=False).packs == whole.packs
        setattr(history.store, hook, None)
        assert history.store.calls.total() <= requests + 20
        assert (history.keys("packs/"), history.published()) == (keys, files)
        assert not list(history.path.glob("gc/*"))


def test_work_between_any_two_steps_loses_nothing(history, files):
    for number in itertools.count():
        if done := advance(history):
            break
        if number < 12:
            history.write(b"%d" % number)
            history.snapshot(f"s{number}")
    assert (done.packs > 0, rounds(history)) == (True, 1)
    assert len(history.contents()) == 1 + min(number, 12)


def test_marks_are_not_used_on_a_store_that_was_restored_from_a_backup(history, files):
    backup = dict(history.store.inner.objects)
    history.write(b"newer")
    advance_until(history, lambda: rounds(history))
    history.store.inner.objects = backup
    assert advance(history, pause=False).packs
    assert history.published() == files


def test_a_hold_or_an_upload_that_comes_back_meanwhile_is_not_deleted(history, files, monkeypatch):
    monkeypatch.setattr(holds, "RENEWAL", 0)
    hold = holds.Hold(history.location)
    root = hold.take(history.location.read_live_drive).commit.root
    checkpoint_slots.reserve(history.location, "one")
    history.store.inner.now += 2 * DAY
    advance_until(history, lambda: rounds(history))
    hold.keep([root])
    checkpoint_slots.open_upload(
        history.location, "one", checkpoint_slots.reserve(history.location, "one"), []
    )
    advance(history, pause=False)
    assert len(history.keys("holds/") + history.keys("checkpoints/")) == 2


@pytest.mark.parametrize("blocked", ["gc", "gc/progress"])
def test_it_works_in_memory_if_its_file_cannot_be_used(history, files, blocked):
    (history.path / blocked).parent.mkdir(exist_ok=True)
    (history.path / blocked).write_bytes(b"neither a folder nor a database" * 100)
    assert advance(history).packs
    assert history.published() == files


@pytest.mark.parametrize("key", ["a", "packs/zz", "zones/one"])
def test_an_unknown_object_is_noticed_on_either_side_of_the_packs(history, files, key):
    history.store.put(f"namespaces/{NAMESPACE}/{key}", b"")
    with pytest.raises(errors.Damaged, match=key):
        advance(history, pause=False)


def test_many_requests_at_once_give_the_same_result(history, monkeypatch):
    monkeypatch.undo()
    chance, drive = random.Random(0), history.open(cache_limit=0)
    for number in range(30):
        history.change(drive, chance.randbytes(1000))
        engine.put(drive, b"%d" % number, chance.randbytes(1000))
        drive.flush()
        if number % 2:
            history.snapshot(f"s{number}")
    drive.close()
    before = history.contents()
    assert history.collect().bytes > 15 * 1000
    assert history.contents() == before


def test_an_agent_goes_through_the_namespaces_in_slices_and_waits_out_an_outage(history, files, monkeypatch):
    for namespace in "a", "z":
        catalog.create(history.store, namespace, NAME)
    history.store.put("namespaces/a/unknown", b"")
    history.store.inner.now += DAY

    def refuse(method, key):
        if method == "list_page" and key.startswith("namespaces/z/"):
            raise errors.StoreUnavailable("the test's outage")

    def ask(resume):
        return agent.advance(history.store, storage.Collect(DAY, repack=True, seconds=0, resume=resume))

    agent, answers = collection.Collection(history.path / "gc"), []
    while (resume := answers[-1].resume if answers else "") != "z":
        answers.append(ask(resume))
    assert sum(each.packs for each in answers)
    assert [fault[:2] for each in answers for fault in each.faults] == ["a:"]
    assert (rounds(history), history.published()) == (1, files)

    history.store.before = refuse
    assert ask("z") == storage.Collected(packs=0, bytes=0, faults=[], resume="z")
    monkeypatch.setattr(collection, "OUTAGE_SECONDS", 0)
    assert ask("z") == storage.Collected(packs=0, bytes=0, faults=["z: the test's outage"])
