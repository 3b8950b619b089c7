import json
import pathlib
import tempfile

import hypothesis
import pytest
from agent.support import auditing
from agent.support.auditing import BOX, source
from hypothesis import strategies as st

from sandgate import audit, audit_query
from sandgate.files import Failure
from sandgate_agent.audit import expiry, reading, segments
from sandgate_agent.audit.segments import DAY, HOUR, MINUTE

NOW = 20_000 * DAY
TIMES = st.builds(
    lambda base, offset: NOW - base + offset,
    st.sampled_from([MINUTE, HOUR, DAY, 9 * DAY]),
    st.integers(-3, 3),
)


@hypothesis.given(
    batches=st.lists(st.lists(TIMES, min_size=1, max_size=6), max_size=4),
    since=st.just(0) | TIMES,
    until=st.none() | TIMES,
    tail=st.none() | st.integers(0, 12),
    page_bytes=st.sampled_from([64, 400, 1 << 20]),
    page_seconds=st.sampled_from([-1, 60]),
)
@hypothesis.settings(deadline=None, max_examples=60)
def test_pages_give_each_record_once_and_in_order(batches, since, until, tail, page_bytes, page_seconds):
    with tempfile.TemporaryDirectory() as directory, pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)
        patch.setattr(reading, "PAGE_BYTES", page_bytes)
        patch.setattr(reading, "PAGE_SECONDS", page_seconds)
        store = auditing.Store(pathlib.Path(directory, "store"))
        for number, times in enumerate(batches):
            store.plant(source(f"box{number % 2}"), times, name=str(number))
        query = audit_query.Query(audit.Filter(), since=since, until=until, tail=tail)
        cursor, found = query.first_cursor(horizon=NOW), []
        while not cursor.done:
            read = query.next_read(audit.Scope("team"), cursor, horizon=NOW)
            page = reading.page(store, read, oldest=0)
            found += [int(json.loads(line)["path"][1:]) for line in page.lines.splitlines()]
            text = str(audit_query.advance(cursor, read, page))
            cursor = audit_query.parse([("cursor", text)], now=NOW).cursor

    wanted = sorted(each for times in batches for each in times if since <= each < (until or NOW))
    if tail is not None:
        wanted = [each for each in wanted if tail and each >= wanted[-tail:][0]]
    assert found == wanted


@pytest.mark.parametrize(
    ("wanted", "paths"),
    [
        ({"path": "/w/src"}, ["/w/src", "/w/src/.env", "/w/old"]),
        ({"path": "/w/src/"}, ["/w/src", "/w/src/.env", "/w/old"]),
        ({"path": "/w/src/**"}, ["/w/src", "/w/src/.env", "/w/old"]),
        ({"path": "/**/.env"}, ["/w/src/.env"]),
        ({"path": "/w/src*"}, ["/w/src", "/w/src2"]),
        ({"path": "/w/?"}, [r"/w/\xff"]),
        ({"verdict": "denied"}, ["/w/src/.env", None]),
        ({"operations": ("rename", "exec")}, ["/w/old", None]),
        ({"path": "/", "verdict": "denied"}, ["/w/src/.env"]),
    ],
)
def test_filters(store, wanted, paths):
    made = [
        {"path": "/w/src"},
        {"path": "/w/src2"},
        {"path": "/w/src/.env", "verdict": "denied"},
        {"path": "/w/old", "target": "/w/src/new", "operation": "rename"},
        {"path": r"/w/\xff", "pathBase64": "L3cv/w=="},
        {"path": None, "operation": "exec", "verdict": "denied"},
    ]
    for number, fields in enumerate(made):
        store.plant(BOX, [NOW + number], **fields)
    assert [each["path"] for each in store.records(**wanted)] == paths


def test_a_search_for_denials_fetches_nothing_else(store):
    store.plant(BOX, range(NOW, NOW + 5 * MINUTE, MINUTE))
    store.plant(BOX, [NOW + 1], verdict="denied")
    assert len(store.records(verdict="denied")) == store.requests["get"] == 1


def test_a_damaged_object_is_named_and_the_rest_is_read(store):
    store.plant(BOX, [NOW, NOW + MINUTE])
    key = store.list("audit/records/")[0].key
    store.put(key, store.get(key).data[:-1] + b"?")
    page = reading.page(store, audit.Read(scope=audit.Scope("team"), start=0, end=2 * NOW), oldest=0)
    assert (page.count, key in page.damage) == (1, True)


def test_expired_records_are_hidden_at_once_and_then_leave_nothing(store, tmp_path):
    store.plant(BOX, [NOW - DAY, NOW + 1, NOW + MINUTE, NOW + MINUTE + 2])
    store.plant(source(namespace="gone"), [NOW - DAY])
    oldest = NOW + MINUTE + 1
    assert [each["path"] for each in store.records(oldest=oldest)] == [f"/{oldest + 1}"]

    while not expiry.run(store, oldest=oldest, seconds=-1):
        pass
    assert [each["path"] for each in store.records()] == [f"/{oldest - 1}", f"/{oldest + 1}"]
    assert segments.all_hours(store) == [segments.Hour(NOW, BOX)]

    assert expiry.run(store, oldest=NOW + 3 * HOUR, seconds=60)
    expiry.prune(tmp_path / "store")
    assert list((tmp_path / "store").iterdir()) == []


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("sinc=1h", "did you mean since?"),
        ("since=yesterday", "since: 'yesterday' is not a time; write"),
        ("since=2026-03-02T09:00:00", "since: "),
        ("since=1h&until=2h", "until: it is earlier"),
        ("tail=-1", "tail: "),
        ("tail=1&tail=2", "tail: it is given twice"),
        ("follow=yes", "follow: "),
        ("verdict=deny", "use allowed or denied"),
        ("operation=read,wrte", "did you mean write?"),
        ("path=src", "path: it is not absolute"),
        ("path=/a/../b", "path: "),
        ("path=/a/**b", "path: ** must be a whole name"),
        ("cursor=9-1--", "cursor: "),
    ],
)
def test_a_bad_parameter_is_named_with_its_remedy(given, said):
    with pytest.raises(Failure) as refusal:
        audit_query.parse([each.split("=") for each in given.split("&")], now=NOW)
    assert (refusal.value.code, said in str(refusal.value)) == (400, True)


def test_times_are_moments_or_durations():
    given = "1970-01-01T01:00:01+01:00", "1970-01-01T01:00:01 01:00", "1970-01-01T00:00:01Z", "1m"
    assert {audit_query.parse_time(each, now=61 * audit.SECOND) for each in given} == {audit.SECOND}
