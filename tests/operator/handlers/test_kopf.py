"""What kopf does for us, and what it must not: it writes nothing to an object, and keeps no index."""

import asyncio
import logging
import types

import kopf
import pytest

from sandgate import names
from sandgate.reasons import Reason
from sandgate_operator.handlers import lifecycle
from sandgate_operator.handlers.registry import REGISTRY
from sandgate_operator.kube import events
from sandgate_operator.runtime.queue import Queue


def manifest(kind, name, spec, **meta):
    meta = {"namespace": "team", "name": name} | meta
    return {"apiVersion": names.API_VERSION, "kind": kind, "metadata": meta, "spec": spec, "status": {}}


SANDBOX = manifest("Sandbox", "s", {"template": "t", "mounts": [{"drive": "d"}]})


@pytest.fixture
def settings():
    made = kopf.OperatorSettings()
    memo = types.SimpleNamespace(bridge=None, context=types.SimpleNamespace(replica="operator-0"))
    asyncio.run(lifecycle.configure(settings=made, memo=memo))
    return made


@pytest.fixture
def queued(monkeypatch):
    """Every (queue, name) that is added."""
    added = set()
    monkeypatch.setattr(Queue, "add", lambda self, *keys: added.update((self.name, key[1]) for key in keys))
    return added


def test_kopf_has_no_handler_that_writes_or_adds_a_finalizer(settings, run_replica, monkeypatch):
    given, operator = {}, kopf.spawn_tasks
    monkeypatch.setattr(kopf, "spawn_tasks", lambda **options: given.update(options) or operator(**options))

    async def scenario(replica):
        replica.api_server.put("sandboxes", SANDBOX)
        await replica.until(lambda: replica.context.cache.sandboxes.items)
        replica.api_server.delete("sandboxes", "team", "s")
        await replica.until(lambda: not replica.context.cache.sandboxes.items)
        return replica.api_server.writes

    assert run_replica(scenario) == []
    assert given["registry"] is REGISTRY
    assert REGISTRY._watching.get_all_handlers()
    # An index makes the start take the square of the number of objects.
    for handlers in (REGISTRY._indexing, REGISTRY._changing, REGISTRY._spawning):
        assert not handlers.get_all_handlers()
    assert given["standalone"]
    assert not settings.posting.loggers
    assert settings.admission.managed is None


def test_watches_end_in_time_and_are_filtered_by_the_server(settings):
    assert 0 < settings.watching.connect_timeout < settings.watching.server_timeout
    assert settings.watching.server_timeout < settings.watching.client_timeout
    assert settings.queueing.worker_limit is None
    assert settings.watching.label_selectors["v1", "secrets"] == names.SECRET_LABEL
    assert settings.watching.label_selectors["v1", "pods"] == f"{names.PART_OF_LABEL}=sandgate"


@pytest.mark.parametrize("namespaces", [(), ("team",)])
def test_every_cached_kind_is_watched_and_only_where_the_chart_says(run_replica, namespaces):
    async def scenario(replica):
        plurals = {kind.plural for kind in replica.context.cache.tables} - {"nodes"}
        places = ("team", "system") if namespaces else (None,)
        expected = {("nodes", None), *((plural, place) for plural in plurals for place in places)}
        watches = replica.api_server.watches
        await replica.until(lambda: len(watches) >= len(expected))

        assert {each[:2] for each in watches} == expected
        selectors = {
            plural: query["labelSelector"] for plural, _, query, _ in watches if "labelSelector" in query
        }
        assert selectors == {"secrets": names.SECRET_LABEL, "pods": f"{names.PART_OF_LABEL}=sandgate"}

    run_replica(scenario, watch_namespaces=namespaces)


@pytest.mark.parametrize(
    ("plural", "item", "expected"),
    [
        ("sandboxes", SANDBOX, {("Sandbox", "s"), ("SandboxTemplate", "t"), ("Drive", "d")}),
        (
            "sandboxtemplates",
            manifest("SandboxTemplate", "t", {}),
            {("SandboxTemplate", "t"), ("Sandbox", "s")},
        ),
        ("drives", manifest("Drive", "d", {}), {("Drive", "d"), ("Sandbox", "s")}),
        ("drivesnapshots", manifest("DriveSnapshot", "x", {"drive": "d"}), {("DriveSnapshot", "x")}),
        ("sandboxsnapshots", manifest("SandboxSnapshot", "x", {"sandbox": "s"}), {("SandboxSnapshot", "x")}),
        (
            "sandboxpolicies",
            manifest("SandboxPolicy", "default", {}),
            {("SandboxPolicy", "default"), ("Sandbox", "s")},
        ),
        ("secrets", manifest("Secret", "x", {}), {("Sandbox", "s")}),
        ("pods", manifest("Pod", "p", {}, labels={names.SANDBOX_LABEL: "s"}), {("Sandbox", "s")}),
        ("pods", manifest("Pod", "p", {}, labels={names.POOL_LABEL: "t"}), {("SandboxTemplate", "t")}),
    ],
)
def test_change_queues_what_depends_on_it(run_replica, queued, plural, item, expected):
    async def scenario(replica):
        replica.api_server.put("sandboxes", SANDBOX)
        await replica.until(lambda: replica.context.cache.sandboxes.items)
        replica.context.is_leader = True
        queued.clear()

        replica.api_server.put(plural, item)
        await replica.until(lambda: queued)

    run_replica(scenario)

    assert queued == expected


def test_own_write_queues_its_dependents_without_waiting_for_the_watch(run_replica, queued):
    async def scenario(replica):
        drive = manifest("Drive", "d", {}, uid="u", generation=1, resourceVersion="1")
        replica.context.cache.drives.put(drive)

        assert queued == {("Drive", "d")}

    run_replica(scenario)


def test_events_are_posted_from_outside_a_handler(run_replica):
    async def scenario(replica):
        sandbox = replica.api_server.put("sandboxes", SANDBOX)
        replica.context.events.post(sandbox, Reason.READY, "a" * 2000)
        replica.context.events.post(sandbox, Reason.ACCESS_DENIED, "€" * 2000)
        await replica.until(lambda: len(replica.api_server.writes) == 2)
        return replica.api_server.writes

    writes = run_replica(scenario)

    assert [(each["type"], each["reason"], each["message"]) for _, each in writes] == [
        ("Normal", "Ready", "a" * 1000),
        ("Warning", "AccessDenied", "€" * 341),
    ]
    about = {
        "apiVersion": names.API_VERSION,
        "kind": "Sandbox",
        "namespace": "team",
        "name": "s",
        "uid": "uid-s",
    }
    for path, event in writes:
        assert path == "/api/v1/namespaces/team/events"
        assert (event["involvedObject"], event["source"]) == (about, {"component": "sandgate"})
        assert event["reportingInstance"] == "operator-0"


def test_event_that_a_terminating_namespace_refuses_is_neither_retried_nor_logged(run_replica, caplog):
    async def scenario(replica):
        replica.api_server.refuses_events = True
        sandbox = replica.api_server.put("sandboxes", SANDBOX)
        for message in "ab":
            replica.context.events.post(sandbox, Reason.DELETING, message)
        await replica.until(lambda: len(replica.api_server.writes) >= 2)

        assert [each["message"] for _, each in replica.api_server.writes] == ["a", "b"]
        complaints = [
            each for each in caplog.records if each.levelno >= logging.WARNING and "vent" in each.getMessage()
        ]
        assert complaints
        assert not any(map(events.is_worth_logging, complaints))

    run_replica(scenario)
