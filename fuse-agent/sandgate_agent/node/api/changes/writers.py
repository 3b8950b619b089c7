"""Getting an undo or a merge to a pod's worker."""

import asyncio
import contextlib
import logging

import msgspec

from sandgate import changes
from sandgate.files import Failure
from sandgate_agent.changes import jobs
from sandgate_agent.fileapi import failures, steps
from sandgate_agent.node.api.files import transports
from sandgate_agent.node.pods.mounts import WritableMount
from sandgate_agent.protocol import messages
from sandgate_agent.system import frames

logger = logging.getLogger(__name__)

_SECONDS = 600


async def run_in_worker(mount: WritableMount, job: jobs.Job, user: str) -> changes.Outcome:
    call = messages.FileApiCall(mount.directory, steps.Caller(user, ()), has_job=True)
    async with transports.connected(mount.file_api_socket, call) as (reader, writer):
        try:
            async with asyncio.timeout(_SECONDS):
                writer.write(frames.encode(job))
                answer = msgspec.msgpack.decode(await frames.read(reader.readexactly), type=jobs.Answer)
        except (asyncio.IncompleteReadError, OSError) as error:
            raise failures.unavailable(
                "the writing Sandbox's worker has stopped, or does not answer"
            ) from error
        if answer.failure:
            raise Failure(*answer.failure)
        if answer.published:
            await _switch(mount, reader, writer)
    assert answer.outcome is not None
    return answer.outcome


async def _switch(mount: WritableMount, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Freeze the pod while the kernel's cache is brought up to date, so that no program sees half of it.

    The change is in the store, so no failure here fails the request. A new worker drops the whole cache.
    """
    async with contextlib.AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(mount.stopped())
        except OSError as error:
            logger.warning("A pod runs on while its Drive changes: %s", error)
        with contextlib.suppress(asyncio.IncompleteReadError, OSError):
            async with asyncio.timeout(_SECONDS):
                writer.write(frames.encode(None))
                await frames.read(reader.readexactly)
