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
