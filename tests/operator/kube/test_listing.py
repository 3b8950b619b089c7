import asyncio

from sandgate_operator.kube import api, listing


def test_cache_is_synced_only_by_a_listing_of_which_all_was_delivered(monkeypatch):
    monkeypatch.setattr(listing, "_RELIST_SECONDS", 0.01)
    delivered, asked = {"a"}, []

    async def list_uids():
        asked.append(None)
        if len(asked) == 1:
            raise api.ApiError(0, {})
        if len(asked) == 4:
            delivered.add("successor")
        return {"a", "gone" if len(asked) == 2 else "successor"}

    asyncio.run(listing._wait_for_listing(list_uids, delivered))

    assert len(asked) == 4


def test_a_secret_whose_deletion_no_watch_delivered_is_dropped_soon(run_replica, monkeypatch):
    assert listing._PRUNE_SECRETS_SECONDS <= 10
    monkeypatch.setattr(listing, "_PRUNE_SECRETS_SECONDS", 0.01)

    async def scenario(replica):
        context = replica.context
        for name in ("revoked", "kept"):
            replica.api_server.put("secrets", {"metadata": {"namespace": "team", "name": name}})
        await replica.until(lambda: len(context.cache.secrets.items) == 2)
        pruning = asyncio.create_task(listing.prune_deleted(context.api, context.cache, None))

        del replica.api_server.objects["secrets", "team", "revoked"]

        await replica.until(lambda: list(context.cache.secrets.items) == [("team", "kept")])
        pruning.cancel()

    run_replica(scenario)


def test_catching_up_finds_what_the_watch_has_yet_to_deliver(run_replica):
    async def scenario(replica):
        table = replica.context.cache.sandbox_snapshots
        replica.api_server.put("sandboxsnapshots", {"metadata": {"namespace": "team", "name": "new"}})

        await asyncio.gather(*(replica.context.catch_up.fetch_missing([table], "team") for _ in range(3)))

        return list(table.items)

    assert run_replica(scenario, started=False) == [("team", "new")]
