"""kopf's part: it lists and watches the kinds, and its handlers keep the cache true.

The handlers do no more than that, because a Sandbox depends on its template, Drives, pod and agent:
a change to any of them has to lead to the same reconcile, one at a time.
"""

import asyncio
import datetime
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import kopf

from sandgate import crds, names
from sandgate.models.base import Json
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Cache, Table

logger = logging.getLogger(__name__)

_SELECTORS = {api.PODS: f"{names.PART_OF_LABEL}=sandgate", api.SECRETS: names.SECRET_LABEL}
_SWEEP_SECONDS, _RELIST_SECONDS = 300, 2.0


class _NoDiffs(kopf.DiffBaseStorage):
    """kopf would copy and compare each object for the sake of handlers that we do not have."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        pass

    def store(self, **_: Any) -> None:
        pass


def _tables(cache: Cache) -> list[Table[Any]]:
    return [
        cache.templates,
        cache.drives,
        cache.snapshots,
        cache.sandboxes,
        cache.sandbox_snapshots,
        cache.policies,
        cache.secrets,
        cache.pods,
        cache.nodes,
    ]


async def watch(
    client: api.Api, cache: Cache, *, synced: asyncio.Event, namespaces: Sequence[str] | None = None
) -> None:
    """Run until the process is told to stop. `synced` is set once the cache has what the cluster has."""
    await _until_kinds_exist(client)
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    async def login(**_: Any) -> kopf.ConnectionInfo:
        renew = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=30)
        return kopf.ConnectionInfo(
            server=client.server, ca_path=client.ca_path, token=client.token(), expiration=renew
        )

    heard: set[str] = set()

    async def sync() -> None:
        for table in _tables(cache):
            await _until_heard(functools.partial(_uids, client, table.kind, namespaces), heard)
        synced.set()
        heard.clear()

    for table in _tables(cache):
        _register(registry, table, lambda uid: None if synced.is_set() else heard.add(uid))

    settings = kopf.OperatorSettings()
    settings.posting.enabled = False
    settings.persistence.diffbase_storage = _NoDiffs()
    # Our kinds are known, so kopf needs no right to watch CRDs or namespaces.
    settings.scanning.disabled = True
    settings.watching.connect_timeout = 10
    settings.watching.server_timeout = 600
    settings.watching.client_timeout = 660
    for kind, selector in _SELECTORS.items():
        settings.watching.label_selectors[kind.api_version, kind.plural] = selector
    async with asyncio.TaskGroup() as tasks:
        syncing = tasks.create_task(sync())
        await kopf.operator(
            registry=registry,
            settings=settings,
            clusterwide=namespaces is None,
            namespaces=namespaces or (),
            standalone=True,
        )
        syncing.cancel()


async def _until_kinds_exist(client: api.Api) -> None:
    """kopf looks for them only once, and the CRDs may be applied after the Deployment."""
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


def _register(registry: kopf.OperatorRegistry, table: Table[Any], heard: Callable[[str], None]) -> None:
    @kopf.on.event(table.kind.api_version, table.kind.plural, id=table.kind.plural, registry=registry)
    async def notice(event: kopf.RawEvent, **_: Any) -> None:
        item: Json = dict(event["object"])
        if event["type"] == "DELETED":
            table.drop(item)
        else:
            table.put(item)
        heard(item["metadata"]["uid"])


async def _until_heard(list_uids: Callable[[], Awaitable[set[str]]], heard: set[str]) -> None:
    """Until the watches have told of every object in one listing.

    kopf's indexes wait for the same, but wake every object's task for each other object.
    """
    while True:
        try:
            listed = await list_uids()
        except api.ApiError as error:
            logger.warning("Cannot list the objects: %s", error)
            await asyncio.sleep(_RELIST_SECONDS)
            continue
        # One that went before the watch began is never told of, and another may have taken its place.
        deadline = time.monotonic() + _RELIST_SECONDS
        while (listed := listed - heard) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        if not listed:
            return


async def sweep(client: api.Api, cache: Cache, *, namespaces: Sequence[str] | None = None) -> None:
    """Drop what was deleted while a watch was broken: a new listing says nothing of that."""
    while True:
        await asyncio.sleep(_SWEEP_SECONDS)
        for table in _tables(cache):
            known = list(table.items.values())
            try:
                alive = await _uids(client, table.kind, namespaces)
            except api.ApiError as error:
                logger.warning("Cannot list %s: %s", table.kind.plural, error)
                continue
            for item in known:
                if item["metadata"]["uid"] not in alive:
                    table.drop(item)


async def _uids(client: api.Api, kind: api.Kind, namespaces: Sequence[str] | None) -> set[str]:
    names_only = {"Accept": "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"}
    query = {"labelSelector": _SELECTORS.get(kind, "")}
    paths = [kind.path(each) for each in namespaces] if namespaces and kind != api.NODES else [kind.path()]
    listings = [await client.request("GET", path, query=query, headers=names_only) for path in paths]
    return {item["metadata"]["uid"] for listing in listings for item in listing["items"] or ()}
