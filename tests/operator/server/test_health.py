import asyncio

import aiohttp


async def probes(replica):
    answers = [await replica.client.get(path) for path in ("/livez", "/readyz")]
    return [(each.status, await each.text()) for each in answers]


def test_replica_is_alive_from_the_start_and_ready_once_it_has_every_object(run_replica):
    async def scenario(replica):
        assert await probes(replica) == [(200, "ok"), (503, "listing objects")]
        assert "sandgate_claim_seconds" in await (await replica.client.get("/metrics")).text()

        await replica.start_kopf()

        assert await probes(replica) == [(200, "ok"), (200, "ok")]
        async with aiohttp.request("GET", replica.probe_url) as response:
            found = await response.json()
        assert (found["leader"], found["agents"], found["objects"]["nodes"]) == (False, {}, 1)

    run_replica(scenario, started=False)


def test_replica_whose_kopf_has_stopped_is_not_alive(run_replica):
    async def scenario(replica):
        replica.kopf.cancel()
        await asyncio.wait([replica.kopf])

        assert (await probes(replica))[0] == (503, "kopf does not answer")

    run_replica(scenario)
