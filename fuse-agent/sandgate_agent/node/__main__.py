"""Starts the node agent: `python -m sandgate_agent.node`."""

import asyncio
import concurrent.futures
import contextlib
import fcntl
import gc
import logging
import os
import pathlib
import signal

import msgspec
import uvloop

from sandgate import assignment
from sandgate_agent.audit.service import AuditService
from sandgate_agent.node.api import usage
from sandgate_agent.node.api.changes.service import ChangeService
from sandgate_agent.node.api.commands import service as command_service
from sandgate_agent.node.api.files.service import FileService
from sandgate_agent.node.api.metrics import MetricsServer
from sandgate_agent.node.api.server import Server
from sandgate_agent.node.containers import launcher, out_of_memory
from sandgate_agent.node.csi.plugin import Plugin
from sandgate_agent.node.host import layout
from sandgate_agent.node.keeper.server import raise_descriptor_limit
from sandgate_agent.node.pods.registry import PodRegistry
from sandgate_agent.node.workers.spawner import Spawner

logger = logging.getLogger(__name__)

# These threads wait on disks, mounts and the store. One slow pod must not be able to use them all up.
_THREADS = 64


def _acquire_node_lock(path: pathlib.Path) -> int:
    """Wait for the node's lock, which the agent's workers inherit.

    Two workers must never serve one connection, and an agent pod that was deleted by force may still run.
    """
    lock = os.open(path, os.O_RDONLY | os.O_CREAT, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        logger.warning("Waiting for the last agent and its workers to stop")
        fcntl.flock(lock, fcntl.LOCK_EX)
    return lock


async def main() -> None:
    settings = msgspec.json.decode(os.environ["SANDGATE_SETTINGS"], type=assignment.AgentSettings)
    loop = asyncio.get_running_loop()
    loop.set_default_executor(concurrent.futures.ThreadPoolExecutor(_THREADS))
    raise_descriptor_limit()
    paths = layout.Layout(pathlib.Path(settings.state_dir))
    spawner = Spawner(inherited=[_acquire_node_lock(paths.lock)])
    await spawner.prepare()
    paths.prepare()
    launcher.install(paths.programs)
    pods = PodRegistry(settings, paths, spawner)
    await pods.take_over()
    stopping = asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stopping.set)
    file_api = FileService(pods)
    changes = ChangeService(pods, file_api)
    audit = AuditService(
        settings,
        spools=paths.audit,
        directory_store=paths.store,
        get_store=lambda: pods.node.store_service.store,
        on_denials=pods.count_denials,
    )
    keeper_link = asyncio.create_task(pods.node.keeper.run())
    serving = asyncio.gather(
        Plugin(pods, node_name=os.environ["NODE_NAME"]).run(),
        Server(
            pods,
            [
                *file_api.routes(),
                *changes.routes(),
                *audit.routes(),
                *command_service.routes(pods),
                *usage.routes(pods),
            ],
        ).run(),
        file_api.run(),
        changes.run(),
        audit.run(),
        MetricsServer(pods, audit).run(),
        pods.check_store(),
        out_of_memory.keep_ungrouped(pods.pods),
        asyncio.shield(keeper_link),
    )

    async def stop() -> None:
        await stopping.wait()
        await pods.node.keeper.hand_over()
        serving.cancel()

    stopper = asyncio.create_task(stop())
    status = 0
    try:
        with contextlib.suppress(asyncio.CancelledError):
            await serving
    except Exception:
        logger.exception("The agent cannot go on")
        status = 1
    stopper.cancel()
    await pods.hand_over()
    # Returning would wait for the threads, and one may be stuck in a call on a mount that nobody serves now.
    os._exit(status)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    # Objects made by imports live for ever, and a full garbage collection that scans them stalls a claim.
    gc.freeze()
    uvloop.run(main())
