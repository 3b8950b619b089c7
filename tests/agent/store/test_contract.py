"""The contract of every store. A new backend adds itself to the `store` fixture.

SANDGATE_TEST_STORE names one more store to run it on, with credentials from the environment.
"""

import concurrent.futures
import os
import time

import pytest

from sandgate_agent.store import backends, errors, probe, stores

GIVEN = os.environ.get("SANDGATE_TEST_STORE")


@pytest.fixture(params=["file", "file with deadlines", "s3", *(["given"] if GIVEN else [])])
def store(request, tmp_path):
    if request.param == "s3":
        url = request.getfixturevalue("s3_url")
    elif request.param == "given":
        url = f"{GIVEN.rstrip('/')}/{os.urandom(8).hex()}"
    else:
        url = f"file://{tmp_path}/a%20store"
    opened = backends.open_store(url)
    yield stores.DeadlineStore(opened, 60) if "deadlines" in request.param else opened
    if request.param == "given":
        for found in opened.list("a/") + opened.list("ab/"):
            opened.delete(found.key)


def race(attempt):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        return [b"%d" % n for n, won in enumerate(pool.map(attempt, [b"%d" % n for n in range(4)])) if won]


def test_what_is_put_can_be_got_whole_or_in_part(store):
    assert store.get("a/b") is None
    assert store.get_range("a/b", 0, 1) is None
    store.put("a/b", b"first")
    store.put("a/b", b"0123456789")
    assert store.get("a/b").data == b"0123456789"
    assert store.get_range("a/b", 2, 3) == b"234"
    assert store.get_range("a/b", 8, 100) == b"89"
    assert store.get_range("a/b", 10, 5) == store.get_range("a/b", 2, 0) == b""


@pytest.mark.parametrize("size", [0, 9 << 20])
def test_an_empty_object_and_a_whole_pack_can_be_created(store, size):
    data = os.urandom(size)
    assert store.create("a/b", data)
    assert not store.create("a/b", data + b"more")
    assert store.get("a/b").data == data
    assert store.get_range("a/b", 0, 16 << 20) == data


def test_a_swap_from_a_replaced_version_changes_nothing(store):
    store.put("a/key", b"one")
    first = store.get("a/key")
    assert store.swap("a/key", b"two", expected=first.version)
    assert not store.swap("a/key", b"three", expected=first.version)
    assert store.swap("a/key", b"four", expected=store.get("a/key").version)
    assert store.get("a/key").data == b"four"


def test_it_passes_the_start_up_check_which_leaves_nothing_behind(store):
    probe.check(store)
    assert store.list("probes/") == []


def test_a_listing_says_when_an_object_was_written(store):
    store.put("a/key", b"x")
    assert abs(store.list("a/")[0].modified_ns - time.time_ns()) < 600e9


def test_of_many_creators_one_wins(store):
    assert race(lambda data: store.create("a/key", data)) == [store.get("a/key").data]


def test_of_many_swaps_from_one_version_one_wins(store):
    store.put("a/key", b"start")
    version = store.get("a/key").version
    assert race(lambda data: store.swap("a/key", data, expected=version)) == [store.get("a/key").data]


def test_a_swap_does_not_create(store):
    store.put("a/key", b"x")
    version = store.get("a/key").version
    store.delete("a/key")
    store.delete("a/key")
    assert not store.swap("a/key", b"y", expected=version)
    assert store.get("a/key") is None


def test_a_listing_has_what_lies_below_the_prefix_in_order(store):
    assert store.list("a/") == []
    for key in "a/z", "a/b/c", "ab/c":
        store.put(key, key.encode())
    store.create("a/z", b"loses")
    assert [(found.key, found.size) for found in store.list("a/")] == [("a/b/c", 5), ("a/z", 3)]


@pytest.mark.parametrize("limit", [1, 2, 5, 6])
def test_pages_make_up_the_listing(store, limit):
    assert store.list_page("a/", after="", limit=limit) == []
    for key in "a/a", "a/b/c", "a/b/c.live", "a/c/d", "a/z", "ab/c":
        store.put(key, key.encode())
    whole = store.list("a/")
    for start, after in enumerate(["", *(found.key for found in whole)]):
        assert store.list_page("a/", after=after, limit=limit) == whole[start : start + limit]
    assert store.list_page("a/", after="a/b/g", limit=limit) == whole[3 : 3 + limit]


def test_many_are_deleted_at_once_even_if_some_are_missing(store):
    for key in "a/b/c", "a/d", "a/kept":
        store.put(key, b"x")
    store.delete_many([])
    store.delete_many(["a/b/c", "a/missing", "a/d"])
    assert [found.key for found in store.list("a/")] == ["a/kept"]


@pytest.mark.parametrize("key", ["../outside", "/absolute", "a//b", ""])
def test_a_key_cannot_leave_the_store(store, key):
    with pytest.raises(errors.Misconfigured):
        store.put(key, b"x")


@pytest.mark.parametrize(
    "url", ["ftp://user:secret@localhost/x", "/no/scheme", "file://relative/path", "file:x"]
)
def test_a_url_that_cannot_be_used_is_refused_with_the_remedy(url):
    with pytest.raises(errors.Misconfigured, match="file:///") as refusal:
        backends.open_store(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        "s3://id:secret@bucket/prefix",
        "s3://id:sec/secret@bucket",
        "az://container/prefix?sig=secret",
        "gs://bucket/prefix#secret",
        "s3:///secret",
        "s3://bucket/../secret",
        "s3://bucket//secret",
        "s3://[secret",
    ],
)
def test_a_bucket_url_holds_a_bucket_and_a_prefix_and_nothing_else(url):
    with pytest.raises(errors.Misconfigured, match="BUCKET/PREFIX") as refusal:
        backends.open_store(url)
    assert "secret" not in str(refusal.value)


def test_a_directory_that_cannot_be_written_is_an_outage(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(errors.StoreUnavailable):
        backends.open_store(f"file://{tmp_path}/file").put("a/b", b"x")
