import asyncio
import types

import pytest
from aiohttp import test_utils, web

from sandgate_operator.admission import webhooks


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
