"""Listings that check on kopf's watches: when the cache is first complete, and what they have missed."""

import asyncio
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

from sandgate import crds, names
from sandgate.models.base import Json
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Cache, Table, key_of

logger = logging.getLogger(__name__)

LABEL_SELECTORS = {api.PODS: f"{names.PART_OF_LABEL}=sandgate", api.SECRETS: names.SECRET_LABEL}
_RELIST_SECONDS = 2.0
# A Secret that was revoked stays mounted until its deletion is noticed, so those are checked often.
_PRUNE_SECONDS, _PRUNE_SECRETS_SECONDS = 300, 5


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

    async def keep_pruning(table: Table[Any]) -> None:
        while True:
            await asyncio.sleep(_PRUNE_SECRETS_SECONDS if table.kind == api.SECRETS else _PRUNE_SECONDS)
            try:
                for namespace in _scopes(table.kind, namespaces):
                    await _prune(client, table, namespace)
            except api.ApiError as error:
                logger.warning("Cannot list %s: %s", table.kind.plural, error)

    await asyncio.gather(*map(keep_pruning, cache.tables.values()))


async def _prune(client: api.Api, table: Table[Any], namespace: str | None) -> None:
    if not any(namespace in (None, key[0]) for key in table.items):
        return
    # The API server answers this from its own cache. If that lags, `drop` keeps what is newer.
    listing = await _list_metadata(client, table.kind, namespace, resourceVersion="0")
    alive = {item["metadata"]["uid"] for item in listing["items"] or ()}
    for key, item in list(table.items.items()):
        if namespace in (None, key[0]) and item["metadata"]["uid"] not in alive:
            table.drop(item, as_of=int(listing["metadata"]["resourceVersion"]))


class CatchUp:
    """Brings the cache of one namespace up to the present, for a decision that cannot be undone."""

    def __init__(self, client: api.Api) -> None:
        self._client = client
        self._next: dict[tuple[api.Kind, str], asyncio.Task[None]] = {}
        self._running: dict[tuple[api.Kind, str], asyncio.Task[None]] = {}

    async def fetch_missing(self, tables: Iterable[Table[Any]], namespace: str) -> None:
        """Callers that wait at the same time share one listing, which begins after their calls."""
        tasks = []
        for table in tables:
            if (key := (table.kind, namespace)) not in self._next:
                self._next[key] = asyncio.create_task(self._fetch_when_free(table, namespace))
            tasks.append(self._next[key])
        await asyncio.shield(asyncio.gather(*tasks))

    async def _fetch_when_free(self, table: Table[Any], namespace: str) -> None:
        key = table.kind, namespace
        if key in self._running:
            await asyncio.wait([self._running[key]])
        self._running[key] = self._next.pop(key)
        try:
            for listed in (await _list_metadata(self._client, table.kind, namespace))["items"] or ():
                known = table.items.get(key_of(listed), {}).get("metadata", {})
                current = all(known.get(each) == listed["metadata"][each] for each in ("uid", "generation"))
                if not current and (item := await self._client.find(table.kind, *key_of(listed))):
                    table.put(item)
        finally:
            del self._running[key]


def _scopes(kind: api.Kind, namespaces: Sequence[str] | None) -> Sequence[str | None]:
    return namespaces if namespaces and kind != api.NODES else [None]


async def _list_metadata(client: api.Api, kind: api.Kind, namespace: str | None, **query: str) -> Json:
    names_only = {"Accept": "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"}
    query["labelSelector"] = LABEL_SELECTORS.get(kind, "")
    return await client.request("GET", kind.path(namespace), query=query, headers=names_only)


async def _list_uids(client: api.Api, kind: api.Kind, namespaces: Sequence[str] | None) -> set[str]:
    listings = [await _list_metadata(client, kind, each) for each in _scopes(kind, namespaces)]
    return {item["metadata"]["uid"] for listing in listings for item in listing["items"] or ()}
