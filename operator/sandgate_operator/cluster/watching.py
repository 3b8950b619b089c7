"""kopf's part: it lists and watches the kinds, and its handlers keep the cache true.

The handlers do no more than that, because a Sandbox depends on its template, Drives, pod and agent:
a change to any of them has to lead to the same reconcile, one at a time.
"""

import asyncio
import datetime
import logging
from collections.abc import Sequence
from typing import Any

import kopf

from sandgate import crds, names
from sandgate_operator.cluster import api
from sandgate_operator.cluster.cache import Cache, Table

logger = logging.getLogger(__name__)

_SELECTORS = {api.PODS: f"{names.PART_OF_LABEL}=sandgate", api.SECRETS: names.SECRET_LABEL}
_SWEEP_SECONDS = 300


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
    """Run until the process is told to stop."""
    await _until_kinds_exist(client)
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    async def login(**_: Any) -> kopf.ConnectionInfo:
        renew = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=30)
        return kopf.ConnectionInfo(
            server=client.server, ca_path=client.ca_path, token=client.token(), expiration=renew
        )

    for table in _tables(cache):
        _register(registry, table, synced)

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
    await kopf.operator(
        registry=registry,
        settings=settings,
        clusterwide=namespaces is None,
        namespaces=namespaces or (),
        standalone=True,
    )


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


def _register(registry: kopf.OperatorRegistry, table: Table[Any], synced: asyncio.Event) -> None:
    resource = table.kind.api_version, table.kind.plural

    # kopf holds back every event handler until the first listing of all kinds has been indexed.
    # Running a handler costs it more than the rest of an event, so after that only one runs.
    @kopf.index(
        *resource, id=f"{table.kind.plural}_index", registry=registry, when=lambda **_: not synced.is_set()
    )
    async def remember(body: kopf.Body, **_: Any) -> None:
        table.put(dict(body))

    @kopf.on.event(*resource, id=f"{table.kind.plural}_event", registry=registry)
    async def notice(event: kopf.RawEvent, **_: Any) -> None:
        if event["type"] == "DELETED":
            table.drop(dict(event["object"]))
        else:
            table.put(dict(event["object"]))
        synced.set()


async def sweep(client: api.Api, cache: Cache, *, namespaces: Sequence[str] | None = None) -> None:
    """Drop what was deleted while a watch was broken: a new listing says nothing of that."""
    while True:
        await asyncio.sleep(_SWEEP_SECONDS)
        for table in _tables(cache):
            known = list(table.items.values())
            try:
                alive = await _uids(client, table.kind, None if table.kind == api.NODES else namespaces)
            except api.ApiError as error:
                logger.warning("Cannot list %s: %s", table.kind.plural, error)
                continue
            for item in known:
                if item["metadata"]["uid"] not in alive:
                    table.drop(item)


async def _uids(client: api.Api, kind: api.Kind, namespaces: Sequence[str] | None) -> set[str]:
    names_only = {"Accept": "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"}
    query = {"labelSelector": _SELECTORS.get(kind, "")}
    paths = [kind.path(each) for each in namespaces] if namespaces else [kind.path()]
    listings = [await client.request("GET", path, query=query, headers=names_only) for path in paths]
    return {item["metadata"]["uid"] for listing in listings for item in listing["items"] or ()}
