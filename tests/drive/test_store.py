"""The contract of every store. A new backend adds itself to the `store` fixture."""

import concurrent.futures

import pytest

from sandgate_agent.drive import errors
from sandgate_agent.drive import store as stores


@pytest.fixture(params=["file", "file with deadlines"])
def store(request, tmp_path):
    opened = stores.open_store(f"file://{tmp_path}/a%20store")
    return stores.Deadlined(opened, 60) if "deadlines" in request.param else opened


def race(attempt):
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        return [b"%d" % n for n, won in enumerate(pool.map(attempt, [b"%d" % n for n in range(8)])) if won]


def test_what_is_put_can_be_got_whole_or_in_part(store):
    assert store.get("a/b") is None
    assert store.get_range("a/b", 0, 1) is None
    store.put("a/b", b"first")
    store.put("a/b", b"0123456789")
    assert store.get("a/b").data == b"0123456789"
    assert store.get_range("a/b", 2, 3) == b"234"
    assert store.get_range("a/b", 8, 100) == b"89"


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


@pytest.mark.parametrize("key", ["../outside", "/absolute", "a//b", ""])
def test_a_key_cannot_leave_the_store(store, key):
    with pytest.raises(errors.Misconfigured):
        store.put(key, b"x")


@pytest.mark.parametrize(
    "url", ["ftp://user:secret@localhost/x", "/no/scheme", "file://relative/path", "file:x"]
)
def test_a_url_that_cannot_be_used_is_refused_with_the_remedy(url):
    with pytest.raises(errors.Misconfigured, match="file:///") as refusal:
        stores.open_store(url)
    assert "secret" not in str(refusal.value)


def test_a_directory_that_cannot_be_written_is_an_outage(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(errors.StoreUnavailable):
        stores.open_store(f"file://{tmp_path}/file").put("a/b", b"x")
