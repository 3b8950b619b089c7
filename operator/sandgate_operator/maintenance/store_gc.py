"""Schedules the collection of garbage, which one agent then runs on the whole store, slice by slice."""

import logging
import time
from collections.abc import Iterable, Mapping

import msgspec

from sandgate import quantities, storage
from sandgate.models.base import Json
from sandgate.reasons import Blocked
from sandgate_operator.agents.link import AgentError, AgentLink
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

_CONFIG_MAP = "sandgate-collection"
_RETRY_SECONDS = 10
_SLICE_SECONDS = 60
_PAUSE_SECONDS = 1
# The progress within a namespace is on one node, so its agent gets this long to come back.
_AGENT_WAIT_SECONDS = 600
_MAX_FAULTS = 20


class _Run(msgspec.Struct, frozen=True, kw_only=True):
    """A collection that is under way."""

    node: str = ""
    resume: str = ""
    answered: int = 0  # when the last slice ended
    packs: int = 0
    bytes: int = 0
    faults: list[str] = []


async def reconcile(context: Context, _: Key) -> float:
    """All state is kept in a ConfigMap, so that a restart neither repeats nor delays a run."""
    values = context.settings
    every = quantities.to_seconds(values.store.collect_every)
    saved = await context.api.find(api.CONFIG_MAPS, values.namespace, _CONFIG_MAP)
    data = saved["data"] if saved else {"version": "1", "finished": "0"}
    run = msgspec.json.decode(data.get("underWay") or "{}", type=_Run)
    due = float(data["finished"]) + every - time.time()
    if due > 0 and not run.resume:
        return min(due, every)
    link = _choose_agent(context, run)
    if link is None:
        return _RETRY_SECONDS
    obstacle = _obstacle_to_repacking(context)
    keep_trash = quantities.to_seconds(values.store.keep_deleted)
    request = storage.Collect(keep_trash, repack=obstacle is None, seconds=_SLICE_SECONDS, resume=run.resume)
    try:
        done = await link.ask_store(request)
    except AgentError:
        if run.node and not _is_awaited(run):  # let another agent try
            await _save_run(context, data, msgspec.structs.replace(run, node=""))
        raise
    for fault in done.faults:
        logger.error("Garbage was left in the store: %s", fault)
    run = _Run(
        node=link.node,
        resume=done.resume,
        answered=int(time.time()),
        packs=run.packs + done.packs,
        bytes=run.bytes + done.bytes,
        faults=(run.faults + done.faults)[:_MAX_FAULTS],
    )
    if run.resume:
        await _save_run(context, data, run)
        return _PAUSE_SECONDS
    result = {
        "version": "1",
        "finished": str(run.answered),
        "deletedPacks": str(run.packs),
        "deletedBytes": str(run.bytes),
        "faults": "\n".join(run.faults),
        "repacking": f"off: {obstacle}" if obstacle else "on",
        "underWay": "",
    }
    await _save(context, result)
    for namespace, _name in context.cache.drives.items:
        context.discover_snapshots(namespace)
    return every


def agents_behind(pods: Iterable[Json], able: Mapping[str, str]) -> list[str]:
    """The agents' pods that have not said that they read repacked packs. `able` has addresses by node.

    One that does not answer counts, since its workers may still be reading the store.
    """
    return sorted(
        pod["metadata"]["name"]
        for pod in pods
        if (pod["spec"].get("nodeName"), pod["status"].get("podIP")) not in able.items()
    )


def _obstacle_to_repacking(context: Context) -> str | None:
    if not context.settings.store.repack:
        return "store.repack is false"
    table = context.cache.pods
    behind = agents_behind(
        [table.items[key] for key in table.tagged(context.settings.namespace, "agent")],
        {link.node: link.address for link in context.agents.all_links() if link.news.reads_repacked},
    )
    return f"{', '.join(behind[:5])} may run a release that cannot read repacked packs" if behind else None


def _choose_agent(context: Context, run: _Run) -> AgentLink | None:
    try:
        same = [link for link in context.agents.with_store() if link.node == run.node]
    except Blocked:
        return None
    if same:
        return same[0]
    return None if _is_awaited(run) else context.agents.any_with_store()


def _is_awaited(run: _Run) -> bool:
    return time.time() - run.answered < _AGENT_WAIT_SECONDS


async def _save_run(context: Context, data: dict[str, str], run: _Run) -> None:
    await _save(context, data | {"underWay": msgspec.json.encode(run).decode()})


async def _save(context: Context, data: Mapping[str, str]) -> None:
    meta = {"namespace": context.settings.namespace, "name": _CONFIG_MAP}
    await context.api.apply(
        api.CONFIG_MAPS, {"apiVersion": "v1", "kind": "ConfigMap", "metadata": meta, "data": data}
    )
