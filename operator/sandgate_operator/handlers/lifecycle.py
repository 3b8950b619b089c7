"""The handlers for the operator itself: its start, its login, and its probes."""

import datetime
from typing import Any

import kopf

from sandgate_operator.handlers import agents
from sandgate_operator.handlers.registry import REGISTRY, Memo, connect_to_cache
from sandgate_operator.kube import listing


class _NoDiffs(kopf.DiffBaseStorage):
    """Stores nothing. kopf would copy and compare each object for `on.update` handlers, and we have none."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        pass

    def store(self, **_: Any) -> None:
        pass


@kopf.on.startup(registry=REGISTRY)
async def configure(settings: kopf.OperatorSettings, memo: Memo, **_: Any) -> None:
    settings.admission.server = memo.bridge
    settings.persistence.diffbase_storage = _NoDiffs()
    # Our kinds are known, so kopf needs no right to watch CRDs or namespaces.
    settings.scanning.disabled = True

    settings.watching.connect_timeout = 10
    settings.watching.server_timeout = 600
    settings.watching.client_timeout = 660
    for kind, selector in listing.LABEL_SELECTORS.items():
        settings.watching.label_selectors[kind.selector] = selector

    settings.posting.loggers = False
    settings.posting.reporting_component = "sandgate"
    settings.posting.reporting_instance = memo.context.replica
    settings.posting.event_name_prefix = "sandgate-"
    # An Event is not retried: a namespace that is being deleted refuses it, and status says the same.
    settings.posting.default_backoffs = ()


@kopf.on.startup(registry=REGISTRY)
async def connect_change_handlers(memo: Memo, **_: Any) -> None:
    connect_to_cache(memo.context)
    agents.connect(memo.context)


@kopf.on.login(registry=REGISTRY)
async def login(memo: Memo, **_: Any) -> kopf.ConnectionInfo:
    client = memo.context.api
    renew = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=30)
    return kopf.ConnectionInfo(
        server=client.server, ca_path=client.ca_path, token=client.token(), expiration=renew
    )


@kopf.on.probe(id="leader", registry=REGISTRY)
async def probe_leader(memo: Memo, **_: Any) -> bool:
    return memo.context.is_leader


@kopf.on.probe(id="agents", registry=REGISTRY)
async def probe_agents(memo: Memo, **_: Any) -> dict[str, bool]:
    """Whether each node's agent answers."""
    return {link.node: link.connected for link in memo.context.agents.all_links()}


@kopf.on.probe(id="objects", registry=REGISTRY)
async def probe_objects(memo: Memo, **_: Any) -> dict[str, int]:
    """How many objects of each kind are cached."""
    return {kind.plural: len(table.items) for kind, table in memo.context.cache.tables.items()}
