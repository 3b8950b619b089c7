"""kopf only watches. What else it could do has a cost or a trap, and is done by our own code."""

import asyncio
import types

import kopf
import pytest

from sandgate import crds, names
from sandgate_operator.kube import api, cache, watching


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
