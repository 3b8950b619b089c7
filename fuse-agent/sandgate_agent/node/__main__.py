"""Starts the node agent."""

import asyncio
import concurrent.futures
import contextlib
import logging
import os
import pathlib
import signal

import msgspec

from sandgate import assignment
from sandgate_agent.node import auditing, csi, files, launcher, layout, metrics, roster, service

# Threads here wait on disks, mounts and the store, so one slow pod must not use them all up.
_THREADS = 64


async def main() -> None:
    settings = msgspec.json.decode(os.environ["SANDGATE_SETTINGS"], type=assignment.AgentSettings)
    loop = asyncio.get_running_loop()
    loop.set_default_executor(concurrent.futures.ThreadPoolExecutor(_THREADS))
    paths = layout.Layout(pathlib.Path(settings.state_dir))
    paths.prepare()
    launcher.install(paths.programs)
    pods = roster.Roster(settings, paths)
    pods.take_over()
    file_api, audit = files.FileService(pods), auditing.AuditService(pods)
    serving = asyncio.gather(
        csi.Plugin(pods, node_name=os.environ["NODE_NAME"]).run(),
        service.Service(pods, [*file_api.routes(), *audit.routes()]).run(),
        file_api.run(),
        audit.run(),
        metrics.Figures(pods, audit).run(),
        pods.check_store(),
    )
    loop.add_signal_handler(signal.SIGTERM, serving.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await serving


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(name)s: %(message)s")
    asyncio.run(main())
