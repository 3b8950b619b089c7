"""Starts the operator. Every replica serves admission and the data API; the one with the Lease reconciles."""

import asyncio
import gc
import logging
import os
from collections.abc import Coroutine

import uvloop

from sandgate_operator import manager
from sandgate_operator.admission import kopf_bridge
from sandgate_operator.config import settings
from sandgate_operator.data_api.front_proxy import FrontProxy
from sandgate_operator.handlers import runner
from sandgate_operator.kube import api, events, listing
from sandgate_operator.kube.lease import Lease
from sandgate_operator.runtime.context import Context
from sandgate_operator.server import ports

logger = logging.getLogger("sandgate_operator")


async def _run_until_one_ends(*jobs: Coroutine[None, None, None]) -> None:
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _reconcile_while_leader(context: Context, lease: Lease) -> None:
    await context.initial_sync.done.wait()
    # Otherwise every running Sandbox would report, for a moment, that its agent does not answer.
    await context.agents.wait_for_first_attempts()
    while True:
        await lease.acquire()
        logger.info("This replica reconciles")
        context.is_leader = True
        await _run_until_one_ends(lease.keep(), manager.run(context))
        context.is_leader = False
        logger.warning("The Lease could not be renewed, so this replica stops reconciling")


async def main() -> None:
    client = api.Api.in_cluster()
    values = settings.Settings.model_validate_json(os.environ["SANDGATE_SETTINGS"])
    context = Context(values, client, replica=os.environ["POD_NAME"])
    bridge, proxy = kopf_bridge.KopfBridge(), FrontProxy(client, context.keyring.data_context)
    probe_url = f"http://127.0.0.1:{values.ports.probe}/healthz"
    lease = Lease(client, namespace=values.namespace, identity=context.replica)
    try:
        await context.keyring.establish()
        if context.keyring.cert_manager:
            await context.keyring.cert_manager.establish()
        async with ports.listening(context, proxy, bridge, probe_url=probe_url):
            try:
                await _run_until_one_ends(
                    runner.run(context, bridge, probe_url=probe_url),
                    listing.prune_deleted(client, context.cache, values.watched),
                    context.keyring.maintain(),
                    proxy.maintain(),
                    _reconcile_while_leader(context, lease),
                )
            finally:
                # Before the ports close, since that waits for the requests that are being answered.
                if context.is_leader:
                    await lease.give_up()
    finally:
        await client.close()


def _configure_logging() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    # kopf reports each handler's success, which would be a line for every watch event and every probe.
    for name in ("kopf.objects", "kopf.activities.probe"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("kopf.objects").addFilter(kopf_bridge.is_worth_logging)
    for handler in logging.getLogger().handlers:
        handler.addFilter(events.is_worth_logging)


if __name__ == "__main__":
    _configure_logging()
    # The imports' objects are never freed, and a full garbage collection that visits them stalls a claim.
    gc.freeze()
    uvloop.run(main())
