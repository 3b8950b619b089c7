"""Starts the operator. Every replica serves admission; the one with the Lease reconciles."""

import asyncio
import gc
import logging
import os
from collections.abc import Coroutine

import uvloop

from sandgate_operator.config.settings import Settings
from sandgate_operator.data_api.front_proxy import FrontProxy
from sandgate_operator.kube import api, watching
from sandgate_operator.kube.lease import Lease
from sandgate_operator.manager import Manager
from sandgate_operator.runtime.context import Context
from sandgate_operator.server import ports

logger = logging.getLogger("sandgate_operator")


async def _race(*jobs: Coroutine[None, None, None]) -> None:
    """Run the jobs until one ends, then stop the rest."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _lead(context: Context, manager: Manager, lease: Lease, synced: asyncio.Event) -> None:
    await synced.wait()
    # Or every running Sandbox would be told, for a moment, that its agent does not answer.
    await context.agents.wait_for_first_attempts()
    while True:
        await lease.acquire()
        logger.info("This replica reconciles")
        context.is_leader = True
        await _race(lease.keep(), manager.run())
        context.is_leader = False
        logger.warning("The Lease could not be renewed, so this replica stops reconciling")


async def main() -> None:
    client = api.Api()
    context = Context(Settings.model_validate_json(os.environ["SANDGATE_SETTINGS"]), client)
    manager, synced = Manager(context), asyncio.Event()
    proxy = FrontProxy(client, context.trust.data_context)
    lease = Lease(client, namespace=context.settings.namespace, identity=os.environ["POD_NAME"])
    try:
        await context.trust.establish()
        if context.trust.issued:
            await context.trust.issued.establish()
        async with ports.listening(context, proxy, synced=synced):
            await _race(
                watching.watch(client, context.cache, namespaces=context.settings.watched, synced=synced),
                watching.sweep(client, context.cache, namespaces=context.settings.watched),
                context.trust.maintain(),
                proxy.maintain(),
                _lead(context, manager, lease, synced),
            )
    finally:
        # Here, and not in a job: kopf cancels those as it stops, and so does `_race` after it.
        if context.is_leader:
            await lease.give_up()
        await client.close()


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    # kopf reports each handler's success, which here is every event.
    logging.getLogger("kopf.objects").setLevel(logging.WARNING)
    # What the imports made never dies, and a full collection that visits it stalls a claim.
    gc.freeze()
    uvloop.run(main())
