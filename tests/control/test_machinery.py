import asyncio
import types

import pytest
from aiohttp import test_utils, web

from sandgate_operator.admission import entry, webhooks
from sandgate_operator.cluster import api, cache
from sandgate_operator.reconcilers.queue import Queue


def item(version, uid="one"):
    return {"metadata": {"namespace": "n", "name": "x", "uid": uid, "resourceVersion": str(version)}}


def test_cache_never_moves_back_or_revives_what_was_deleted():
    table = cache.Table(api.PODS, lambda each: each)

    table.put(item(10))
    table.put(item(9))
    assert table.get(("n", "x")) == item(10)

    table.drop(item(12))
    table.put(item(11))
    assert table.get(("n", "x")) is None

    table.put(item(13, "two"))
    table.drop(item(12))
    assert table.get(("n", "x")) == item(13, "two")


def test_queue_merges_changes_runs_one_pass_at_a_time_and_retries():
    queue, key, log = Queue("Thing"), ("n", "x"), []

    async def scenario():
        finished = asyncio.Event()

        async def reconcile(_):
            log.append("in")
            if len(log) == 1:
                queue.add(key, key, key)
            await asyncio.sleep(0)
            log.append("out")
            if len(log) == 4:
                raise api.ApiError(409, {})
            if len(log) == 6:
                finished.set()

        queue.open([key])
        running = asyncio.create_task(queue.run(reconcile))
        await finished.wait()
        running.cancel()

    asyncio.run(scenario())

    assert log == ["in", "out"] * 3


@pytest.mark.parametrize("name", ["sgs-a", "sgs-a:80", "https:sgs-a:443", "https:sgs-a:"])
def test_pod_is_found_behind_any_form_of_proxy_name(name):
    assert entry.pod_named(name) == "sgs-a"


@pytest.mark.parametrize("webhook", ["stamp", "validate", "entry", "unknown"])
def test_request_that_is_not_understood_is_denied(webhook):
    async def ask():
        app = web.Application()
        app.add_routes(webhooks.routes(types.SimpleNamespace(cache=None, api=None)))
        async with test_utils.TestClient(test_utils.TestServer(app)) as client:
            answer = await client.post(f"/admission/{webhook}", json={"request": {"uid": "u"}})
            return (await answer.json())["response"]

    response = asyncio.run(ask())

    assert (response["uid"], response["allowed"]) == ("u", False)
