"""Listings that check on kopf's watches: when the cache is first complete, and what they have missed."""

import asyncio
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Sequence

from sandgate import crds, names
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Cache

logger = logging.getLogger(__name__)

LABEL_SELECTORS = {api.PODS: f"{names.PART_OF_LABEL}=sandgate", api.SECRETS: names.SECRET_LABEL}
_PRUNE_SECONDS, _RELIST_SECONDS = 300, 2.0


async def wait_for_crds(client: api.Api) -> None:
    """kopf looks for our kinds only once, and the CRDs may be applied after the Deployment."""
    while True:
        try:
            served = await client.request("GET", f"/apis/{names.API_VERSION}")
        except api.ApiError:
            served = {"resources": []}
        missing = {kind.plural for kind in crds.KINDS} - {each["name"] for each in served["resources"]}
        if not missing:
            return
        logger.warning("Waiting for the CRDs of %s", ", ".join(sorted(missing)))
        await asyncio.sleep(2)


class InitialSync:
    """Sets `done` once the watches have delivered every object of one listing of each kind.

    A kopf index would wait for the same, but it wakes every object's task for each other object.
    """

    def __init__(self) -> None:
        self.done = asyncio.Event()
        self._delivered: set[str] = set()

    def note_delivered(self, uid: str) -> None:
        if not self.done.is_set():
            self._delivered.add(uid)

    async def run(self, client: api.Api, cache: Cache, namespaces: Sequence[str] | None) -> None:
        for kind in cache.tables:
            await _wait_for_listing(functools.partial(_list_uids, client, kind, namespaces), self._delivered)
        self.done.set()
        self._delivered.clear()


async def _wait_for_listing(list_uids: Callable[[], Awaitable[set[str]]], delivered: set[str]) -> None:
    while True:
        try:
            listed = await list_uids()
        except api.ApiError as error:
            logger.warning("Cannot list the objects: %s", error)
            await asyncio.sleep(_RELIST_SECONDS)
            continue
        # List again after a while: an object that was deleted before the watch began is never delivered,
        # and another may have taken its place.
        deadline = time.monotonic() + _RELIST_SECONDS
        while (listed := listed - delivered) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        if not listed:
            return


async def prune_deleted(client: api.Api, cache: Cache, namespaces: Sequence[str] | None) -> None:
    """Drop the objects that were deleted while a watch was broken, because kopf never reports those."""
    while True:
        await asyncio.sleep(_PRUNE_SECONDS)
        for table in cache.tables.values():
            known = list(table.items.values())
            try:
                alive = await _list_uids(client, table.kind, namespaces)
            except api.ApiError as error:
                logger.warning("Cannot list %s: %s", table.kind.plural, error)
                continue
            for item in known:
                if item["metadata"]["uid"] not in alive:
                    table.drop(item)


async def _list_uids(client: api.Api, kind: api.Kind, namespaces: Sequence[str] | None) -> set[str]:
    names_only = {"Accept": "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"}
    query = {"labelSelector": LABEL_SELECTORS.get(kind, "")}
    paths = [kind.path(each) for each in namespaces] if namespaces and kind != api.NODES else [kind.path()]
    listings = [await client.request("GET", path, query=query, headers=names_only) for path in paths]
    return {item["metadata"]["uid"] for listing in listings for item in listing["items"] or ()}
