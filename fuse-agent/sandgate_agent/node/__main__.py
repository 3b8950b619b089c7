"""Starts the node agent."""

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
from sandgate_agent.node import keeper
from sandgate_agent.node.api import audit_service, metrics, server
from sandgate_agent.node.api.files import service
from sandgate_agent.node.containers import launcher
from sandgate_agent.node.csi import plugin
from sandgate_agent.node.host import layout
from sandgate_agent.node.pods import registry
from sandgate_agent.node.workers import worker_process

logger = logging.getLogger(__name__)

# Threads here wait on disks, mounts and the store, so one slow pod must not use them all up.
_THREADS = 64


def _lock(path: pathlib.Path) -> int:
    """Two workers must never serve one connection, and a pod that was deleted by force may still run."""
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
    keeper.allow_many_descriptors()
    paths = layout.Layout(pathlib.Path(settings.state_dir))
    spawner = worker_process.Spawner(inherited=[_lock(paths.lock)])
    await spawner.prepare()
    paths.prepare()
    launcher.install(paths.programs)
    pods = registry.Roster(settings, paths, spawner)
    await pods.take_over()
    stopping = asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stopping.set)
    file_api, audit = service.FileService(pods), audit_service.AuditService(pods)
    custody = asyncio.create_task(pods.node.custody.run())
    serving = asyncio.gather(
        plugin.Plugin(pods, node_name=os.environ["NODE_NAME"]).run(),
        server.Service(pods, [*file_api.routes(), *audit.routes()]).run(),
        file_api.run(),
        audit.run(),
        metrics.Figures(pods, audit).run(),
        pods.check_store(),
        asyncio.shield(custody),
    )

    async def stop() -> None:
        await stopping.wait()
        await pods.node.custody.hand_over()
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
    await pods.leave()
    # Not by returning, which would wait for threads: one may be in a call on a mount that nobody serves now.
    os._exit(status)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    # What the imports made never dies, and a full collection that visits it stalls a claim.
    gc.freeze()
    uvloop.run(main())
