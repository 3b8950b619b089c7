"""Merging old segments, with a crash or somebody else's work at each call to the store."""

import concurrent.futures
import itertools
import random

import pytest
from agent.support import auditing
from agent.support.auditing import BOX, FOREVER, source

from sandgate import audit
from sandgate_agent.audit import expiry, merging, reading, segments
from sandgate_agent.audit.segments import DAY, HOUR, MINUTE
from sandgate_agent.store import errors

THEN = 20_000 * DAY
# The first two overlap in time, and have a record that is the same to the byte.
SHIPPED = {"a": [THEN, THEN + 5], "b": [THEN + 2, THEN + 5], "c": [THEN + 9], "d": [THEN + MINUTE]}
TIMES = sorted(itertools.chain(*SHIPPED.values()))
LATE = THEN + 3


class InTurn(concurrent.futures.ThreadPoolExecutor):
    def map(self, work, items):
        return map(work, items)


@pytest.fixture(autouse=True)
def repeatable(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    monkeypatch.setattr(concurrent.futures, "ThreadPoolExecutor", InTurn)


class Interrupted:
    """Runs `event` at one moment. There is a moment before each call to the store, and one after."""

    def __init__(self, store, moment, event):
        self._store, self._left, self._event = store, moment, event

    @property
    def happened(self):
        return self._left < 0

    def _tick(self):
        self._left -= 1
        if self._left == -1:
            self._event(self._store)

    def delete_many(self, keys):
        """A batch is not atomic."""
        for key in keys:
            self.delete(key)

    def __getattr__(self, method):
        def call(*arguments):
            self._tick()
            result = getattr(self._store, method)(*arguments)
            self._tick()
            return result

        return call


def at_each_moment(home, event):
    for moment in itertools.count():
        store = auditing.Store(home / str(moment))
        for name, times in SHIPPED.items():
            store.plant(BOX, times, name)
        yield store, (interrupted := Interrupted(store, moment, event))
        if not interrupted.happened:
            assert moment > 6
            return


def merge(store, *, seconds=60, oldest=0, now=THEN + DAY):
    return merging.run(store, oldest=oldest, now=now, seconds=seconds)


def times(found):
    return [int(each["path"][1:]) for each in found]


def read(store):
    return times(auditing.Store.records(store))


def objects(store):
    return len(store.list("audit/records/"))


def crash(_):
    raise errors.StoreUnavailable("it has gone")


def ship_late(store):
    store.plant(BOX, [LATE], "late")


def test_a_minute_becomes_one_object_and_a_finished_hour_costs_nothing(store):
    for second in range(0, 120, 2):
        store.plant(BOX, [THEN + second * audit.SECOND], verdict="denied" if second == 4 else "allowed")
    store.plant(source("other"), [THEN + 1])
    before = store.records()

    assert merge(store)
    assert (store.records(), objects(store)) == (before, 3)
    store.requests.clear()
    assert len(store.records(verdict="denied")) == store.requests["get"] == 1

    merge(store)
    store.requests.clear()
    assert merge(store)
    assert store.requests == {"list": 1}


def test_a_crash_at_any_moment_changes_no_record_and_the_next_pass_finishes(tmp_path):
    for store, crashing in at_each_moment(tmp_path, crash):
        try:
            merge(crashing)
            merge(crashing)
        except errors.StoreUnavailable:
            assert read(store) == TIMES
        merge(store)
        assert (read(store), times(auditing.as_first_released(store)), objects(store)) == (TIMES, TIMES, 2)


def test_two_mergers_make_the_same_object(tmp_path):
    for store, overtaken in at_each_moment(tmp_path, merge):
        merge(overtaken)
        assert (read(store), objects(store)) == (TIMES, 2)


@pytest.mark.parametrize("events", [[ship_late], [ship_late, merge]])
def test_a_late_shipment_is_read_once_whoever_merges_it(tmp_path, events):
    for store, overtaken in at_each_moment(tmp_path, lambda store: [each(store) for each in events]):
        merge(overtaken)
        wanted = sorted(TIMES + [LATE] * overtaken.happened)
        assert read(store) == wanted
        merge(store)
        assert read(store) == wanted


def test_a_segment_that_is_shipped_again_is_read_once_and_then_deleted(store):
    for name, each in SHIPPED.items():
        store.plant(BOX, each, name)
    merge(store)
    merge(store)
    store.plant(BOX, SHIPPED["b"], "b")
    assert (read(store), objects(store)) == (TIMES, 3)
    merge(store)
    assert (read(store), objects(store)) == (TIMES, 2)


@pytest.mark.parametrize("page_bytes", [64, 1 << 20])
def test_a_reader_is_not_disturbed_in_a_page_or_between_pages(tmp_path, monkeypatch, page_bytes):
    monkeypatch.setattr(reading, "PAGE_BYTES", page_bytes)
    for _, overtaken in at_each_moment(tmp_path, merge):
        assert read(overtaken) == TIMES


def test_counting_back_is_not_disturbed(tmp_path):
    for _, overtaken in at_each_moment(tmp_path, merge):
        asked = audit.Read(scope=audit.Scope("team"), start=0, end=FOREVER, last=5)
        page = reading.page(overtaken, asked, oldest=0)
        assert (page.count, page.reached) == (5, THEN + 2)


def test_a_listing_that_misses_both_the_old_and_the_new_loses_nothing(store):
    def torn(prefix):
        found = store.inner.list(prefix)
        if prefix.startswith("audit/records/"):
            merge(store.inner)
        return [each for each in found if store.inner.get(each.key)]

    for name, each in SHIPPED.items():
        store.plant(BOX, each, name)
    store.list = torn
    assert read(store) == TIMES


def test_passes_with_no_time_get_further_and_objects_stay_small(store, monkeypatch):
    monkeypatch.setattr(merging, "MERGED_BYTES", 1000)
    chance = random.Random(1)
    made = sorted(THEN + chance.randrange(2) * HOUR + chance.randrange(2 * MINUTE) for _ in range(80))
    for each in made:
        store.plant(BOX, [each])
    while True:
        before = objects(store)
        if merge(store, seconds=-1):
            break
        assert (before - objects(store) < 8, read(store)) == (True, made)
    assert (10 < objects(store) < 20, segments.unmerged_hours(store)) == (True, [])


def test_a_damaged_object_stays_and_is_still_named(store):
    for name, each in SHIPPED.items():
        store.plant(BOX, each, name)
    store.put(key := store.list("audit/records/")[0].key, b"?")
    merge(store)
    page = reading.page(store, audit.Read(scope=audit.Scope("team"), start=0, end=FOREVER), oldest=0)
    assert (page.count, key in page.damage, objects(store)) == (4, True, 3)


@pytest.mark.parametrize("when", [{"now": THEN + 2 * HOUR - 1}, {"oldest": THEN + 1}])
def test_recent_and_expiring_hours_are_left_alone(store, when):
    for name, each in SHIPPED.items():
        store.plant(BOX, each, name)
    assert (merge(store, **when), objects(store)) == (True, 4)


def test_merged_records_are_hidden_on_time_and_deleted_with_their_minute(store):
    for name, each in SHIPPED.items():
        store.plant(BOX, each, name)
    merge(store)
    merge(store)
    expiry.run(store, oldest=THEN + 9, seconds=60)
    assert times(store.records(oldest=THEN + 9)) == TIMES[-2:]
    expiry.run(store, oldest=THEN + 10, seconds=60)
    assert read(store) == TIMES[-1:]
    expiry.run(store, oldest=THEN + 3 * HOUR, seconds=60)
    assert store.list("audit/") == []
