"""kopf only watches. What else it could do has a cost or a trap, and is done by our own code."""

import asyncio
import types

import kopf
import pytest

from sandgate import crds, names
from sandgate_operator import pods
from sandgate_operator.cluster import api, cache, leader, watching


@pytest.fixture
def started_with(monkeypatch):
    given = {}

    async def operator(**arguments):
        given.update(arguments)

    async def request(*_):
        return {"resources": [{"name": kind.plural} for kind in crds.KINDS]}

    monkeypatch.setattr(kopf, "operator", operator)
    asyncio.run(watching.watch(types.SimpleNamespace(request=request), cache.Cache(), synced=asyncio.Event()))
    return types.SimpleNamespace(**given)


def test_kopf_has_no_handler_that_writes_or_adds_a_finalizer(started_with):
    registry = started_with.registry

    assert registry._watching.get_all_handlers()
    # An index makes the start take the square of the number of objects.
    for handlers in (registry._indexing, registry._changing, registry._spawning, registry._webhooks):
        assert not handlers.get_all_handlers()
    assert started_with.standalone
    assert not started_with.settings.posting.enabled
    assert started_with.settings.admission.managed is None


def test_watches_end_in_time_and_are_filtered_by_the_server(started_with):
    settings = started_with.settings

    assert 0 < settings.watching.connect_timeout < settings.watching.server_timeout
    assert settings.watching.server_timeout < settings.watching.client_timeout
    assert settings.queueing.worker_limit is None
    assert settings.watching.label_selectors["v1", "secrets"] == names.SECRET_LABEL
    assert settings.watching.label_selectors["v1", "pods"] == f"{names.PART_OF_LABEL}=sandgate"


def test_cache_is_synced_only_by_a_listing_of_which_all_was_heard(monkeypatch):
    monkeypatch.setattr(watching, "_RELIST_SECONDS", 0.01)
    heard, asked = {"a"}, []

    async def list_uids():
        asked.append(None)
        if len(asked) == 1:
            raise api.ApiError(0, {})
        if len(asked) == 4:
            heard.add("successor")
        return {"a", "gone" if len(asked) == 2 else "successor"}

    asyncio.run(watching._until_heard(list_uids, heard))

    assert len(asked) == 4


def test_pod_inherits_nothing_by_which_argo_cd_would_prune_it():
    tracked = {"app.kubernetes.io/instance": "shop", "argocd.argoproj.io/tracking-id": "shop"}
    meta = {"namespace": "n", "name": "s", "uid": "u", "labels": tracked, "annotations": tracked}
    owner = {"apiVersion": names.API_VERSION, "kind": "Sandbox", "metadata": meta}

    pod = pods.manifest(owner, "sgs-s", {"containers": [{"name": "a"}]}, label=names.SANDBOX_LABEL)

    assert "shop" not in str(pod)


class Leases:
    """An API server that lets others in between a read and a write."""

    def __init__(self):
        self.lease = {"metadata": {"resourceVersion": 0}, "spec": {}}

    async def find(self, *_):
        found = self.lease
        await asyncio.sleep(0)
        return found

    async def replace(self, _, item):
        version = item["metadata"]["resourceVersion"]
        if version != self.lease["metadata"]["resourceVersion"]:
            raise api.ApiError(409, {})
        self.lease = item | {"metadata": {"resourceVersion": version + 1}}


def test_lease_has_one_holder_until_it_is_given_up_or_goes_stale(monkeypatch):
    clock, server = types.SimpleNamespace(monotonic=lambda: 0), Leases()
    monkeypatch.setattr(leader, "time", clock)
    replicas = {name: leader.Lease(server, namespace="n", identity=name) for name in "ab"}

    async def scenario():
        def attempt(name):
            return replicas[name]._attempt(name)

        assert await asyncio.gather(attempt("a"), attempt("b")) == [True, False]
        assert not await attempt("b")
        # By now the holder has stopped, if it could not renew.
        clock.monotonic = lambda: leader.RENEW_DEADLINE + leader.RETRY
        assert not await attempt("b")
        clock.monotonic = lambda: leader.DURATION + 1
        assert await attempt("b")
        assert not await attempt("a")
        await replicas["b"].give_up()
        assert await attempt("a")

    asyncio.run(scenario())
