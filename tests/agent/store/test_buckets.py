"""The real client against a real S3 server that is set up wrongly, or made to misbehave."""

import concurrent.futures
import json
import subprocess
import sys
import threading
import traceback

import pytest
from agent.support import engine, s3_proxy

from sandgate_agent.store import backends, bucket_clients, errors, probe

CALLS = {
    "get": lambda store: store.get("a/b"),
    "get_range": lambda store: store.get_range("a/b", 0, 1),
    "put": lambda store: store.put("a/b", b"x"),
    "create": lambda store: store.create("a/b", b"x"),
    "swap": lambda store: store.swap("a/b", b"x", expected='"0"'),
    "list": lambda store: store.list("a/"),
    "delete": lambda store: store.delete("a/b"),
    "list_page": lambda store: store.list_page("a/", after="a/a", limit=5),
    "delete_many": lambda store: store.delete_many(["a/b", "a/c"]),
}


def failures(url, match, *, but=None):
    """Every call must fail. Gives all that a log could show of the errors."""
    store, shown = backends.open_store(url), ""
    for name in CALLS.keys() - {but}:
        with pytest.raises(errors.StoreUnavailable, match=match) as failure:
            CALLS[name](store)
        shown += "".join(traceback.format_exception(failure.value))
    return shown


def test_a_store_that_cannot_delete_in_bulk_deletes_one_by_one(s3_url, proxy):
    refusal = s3_proxy.error(400, "NotImplemented")
    proxy.handle = lambda request: refusal if request.body.count(b"<Key>") > 1 else proxy.forward(request)
    store = backends.open_store(s3_url)
    for key in "a/b", "a/c":
        store.put(key, b"x")
    store.delete_many(["a/b", "a/c"])
    assert store.list("a/") == []


def test_a_missing_bucket_is_not_a_missing_object(s3_url):
    # The server calls such a swap a conflict. The read that follows every conflict then fails.
    failures("s3://no-such-bucket/prefix", "does not exist; create it", but="swap")
    with pytest.raises(errors.Misconfigured, match="does not exist; create it"):
        probe.check("s3://no-such-bucket/prefix")


@pytest.mark.parametrize("variable", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
def test_refused_credentials_are_not_a_missing_object(s3_url, monkeypatch, variable):
    monkeypatch.setenv(variable, "wrong")
    failures(s3_url, r"refused the credentials .* AWS_\*")
    with pytest.raises(errors.Misconfigured, match="refused the credentials"):
        probe.check(s3_url)


def test_a_404_from_something_in_the_way_is_not_a_missing_object(s3_url, proxy):
    proxy.handle = lambda request: s3_proxy.Answer(404, b"no such route")
    failures(s3_url, "check the endpoint")


def test_credentials_that_the_server_echoes_reach_no_error(s3_server, s3_url, proxy):
    proxy.handle = lambda request: s3_proxy.error(403, "AccessDenied", request.headers["authorization"])
    assert s3_server.keys[0] not in failures(s3_url, "AccessDenied")


def test_another_region_is_named_as_the_cause(s3_url, proxy):
    proxy.handle = lambda request: s3_proxy.error(301, "PermanentRedirect")
    failures(s3_url, "set AWS_REGION")


def test_plain_http_must_be_asked_for(s3_url, proxy, monkeypatch):
    monkeypatch.delenv("AWS_ALLOW_HTTP")
    with pytest.raises(errors.Misconfigured, match="AWS_ALLOW_HTTP=true"):
        probe.check(s3_url)
    assert not proxy.requests


@pytest.mark.parametrize(
    ("url", "variables"),
    [
        ("s3://b", {"AWS_SECRET_ACCESS_KEY": "hush", "AWS_ENDPOINT_URL": "http://127.0.0.1:1"}),
        ("gs://b", {"GOOGLE_SERVICE_ACCOUNT_KEY": '"hush"', "GOOGLE_BASE_URL": "http://127.0.0.1:1"}),
        ("az://b", {"AZURE_STORAGE_ACCOUNT_KEY": "hush!", "AZURE_STORAGE_ENDPOINT": "http://127.0.0.1:1"}),
    ],
)
def test_variables_that_cannot_be_used_are_named_and_not_quoted(no_cloud, monkeypatch, url, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(errors.Misconfigured, match=next(iter(variables))) as refusal:
        backends.open_store(url)
    assert "hush" not in "".join(traceback.format_exception(refusal.value))


@pytest.mark.parametrize("endpoint", ["127.0.0.1:1", "http://127.0.0.1:1/a b", "http://127.0.0.1:port"])
def test_an_endpoint_that_is_no_url_is_refused(s3_url, monkeypatch, endpoint):
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    with pytest.raises(errors.Misconfigured, match="AWS_ENDPOINT_URL"):
        probe.check(s3_url)


def test_a_key_with_a_line_break_is_refused(s3_url, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "hush\n")
    with pytest.raises(errors.Misconfigured, match="AWS_ACCESS_KEY_ID") as refusal:
        probe.check(s3_url)
    assert "hush" not in str(refusal.value)


def test_a_panic_in_the_client_is_an_outage(s3_url, monkeypatch):
    monkeypatch.setattr(bucket_clients, "_check_variables", lambda variables: None)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "id\n")
    with pytest.raises(errors.StoreUnavailable, match="could not be asked"):
        backends.open_store(s3_url).get("a/b")


def test_google_is_asked_to_compare_generations(proxy, monkeypatch):
    account = {"gcs_base_url": proxy.url, "disable_oauth": True}
    account |= {"client_email": "test", "private_key": "", "private_key_id": ""}
    monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT_KEY", json.dumps(account))
    monkeypatch.setenv("GOOGLE_ALLOW_HTTP", "true")
    facts = ("ETag", '"tag"'), ("x-goog-generation", "17"), ("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
    proxy.handle = lambda request: s3_proxy.Answer(200, b"old", facts)
    store = backends.open_store("gs://bucket/prefix")
    assert store.swap("key", b"new", expected=store.get("key").version)
    assert store.create("key", b"new")
    assert [request.headers["x-goog-if-generation-match"] for request in proxy.requests[1:]] == ["17", "0"]


def test_a_directory_store_does_not_load_the_cloud_client(tmp_path):
    code = "import sys, sandgate_agent.store.probe as p; p.check(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, f"file://{tmp_path}"], text=True).split()
    assert "sandgate_agent.store.file_store" in loaded
    assert "obstore" not in loaded


def test_a_listing_is_whole_across_pages(s3_url, proxy):
    store = backends.open_store(s3_url)
    keys = [f"a/{number:04}" for number in range(1010)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: store.put(key, b""), keys))
    proxy.requests.clear()
    assert [found.key for found in store.list("a/")] == keys
    assert len(proxy.requests) > 1


@pytest.mark.parametrize(("header", "finding"), [("if-none-match", "creates"), ("if-match", "swaps")])
def test_a_store_that_ignores_conditions_is_refused(s3_url, proxy, header, finding):
    proxy.handle = lambda request: proxy.forward_without(request, header)
    with pytest.raises(errors.Misconfigured, match=f"accepted 4 of 4 simultaneous {finding}.* Use a store"):
        probe.check(s3_url)
    assert backends.open_store(s3_url).list("probes/") == []


def test_a_store_without_conditional_writes_is_refused(s3_url, proxy, monkeypatch):
    monkeypatch.setattr(bucket_clients, "RETRIES", 0)
    refusal = s3_proxy.error(501, "NotImplemented")
    proxy.handle = lambda request: refusal if request.conditional else proxy.forward(request)
    with pytest.raises(errors.Misconfigured, match="use a store with conditional writes"):
        probe.check(s3_url)


def test_a_create_that_meets_a_409_is_not_taken_for_an_existing_object(s3_url, proxy):
    store, conflict = backends.open_store(s3_url), s3_proxy.error(409, "ConditionalRequestConflict")
    met = proxy.once(lambda request: request.conditional, lambda request: conflict)
    assert store.create("a/b", b"x")
    assert met
    proxy.handle = lambda request: conflict if request.conditional else proxy.forward(request)
    assert not store.create("a/b", b"y")
    with pytest.raises(errors.StoreUnavailable, match="409"):
        store.create("a/c", b"y")


def test_retries_are_bounded(s3_url, proxy):
    proxy.handle = lambda request: s3_proxy.error(503, "SlowDown")
    with pytest.raises(errors.StoreUnavailable, match="503 SlowDown"):
        backends.open_store(s3_url).get("a/b")
    assert 1 < len(proxy.requests) <= 1 + bucket_clients.RETRIES


def test_the_client_gives_up_on_a_store_that_hangs(s3_url, proxy, monkeypatch):
    monkeypatch.setattr(bucket_clients, "REQUEST_SECONDS", 0.1)
    monkeypatch.setattr(bucket_clients, "RETRY_SECONDS", 0.1)
    proxy.handle = proxy.hang
    failures(s3_url, "did not answer in time")
    with pytest.raises(errors.StoreUnavailable):
        probe.check(s3_url)


@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_waits_for_the_store_lets_other_threads_run(s3_url, proxy, monkeypatch, call):
    monkeypatch.setattr(bucket_clients, "RETRIES", 0)
    monkeypatch.setattr(bucket_clients, "REQUEST_SECONDS", 10)
    store, go = backends.open_store(s3_url), threading.Event()
    proxy.handle = lambda request: go.wait() and proxy.forward(request)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(CALLS[call], store)
        engine.eventually(lambda: proxy.requests)
        go.set()
        waiting.result()


def test_a_store_that_takes_one_write_a_second_to_an_object_works(s3_url, proxy):
    refused = proxy.allow_one_write_a_second()
    probe.check(s3_url)
    store = backends.open_store(s3_url)
    for content in (b"1", b"2", b"3"):
        store.put("a/b", content)

    assert store.get("a/b").data == b"3"
    assert len(refused) > bucket_clients.RETRIES
