"""The worker's end of an undo or a merge. The work is done in a thread, and reads are answered meanwhile."""

import contextlib
import functools
from collections.abc import Sequence

import msgspec
import trio

from sandgate_agent.changes import jobs, rewriting
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import failures, paths
from sandgate_agent.worker import channel
from sandgate_agent.worker.volumes import mount_listener

# Changes wait until the agent has frozen the pod, or for this long.
_FREEZE_SECONDS = 10

_jobs: "msgspec.msgpack.Decoder[jobs.Job]" = msgspec.msgpack.Decoder(jobs.Job)


async def serve(
    stream: channel.Channel, listener: mount_listener.MountListener, threads: trio.CapacityLimiter
) -> None:
    drive, removed = listener.tree.drive, list[tuple[rows.Inode, paths.Path]]()

    def before_swap(found: Sequence[tuple[rows.Inode, paths.Path]]) -> None:
        # Already now, so that the next worker keeps what is open if this one dies after the swap.
        removed[:] = found
        trio.from_thread.run_sync(listener.hold_removed, removed)

    async with contextlib.aclosing(stream.incoming()) as frames:
        if (frame := await anext(frames, None)) is None:
            return
        work = functools.partial(
            rewriting.run, drive, _jobs.decode(frame), pinned=listener.tree.scope, before_swap=before_swap
        )
        await listener.before_replacement()
        try:
            outcome, published = await trio.to_thread.run_sync(work, limiter=threads, abandon_on_cancel=True)
            answer = jobs.Answer(outcome=outcome, published=published)
        except Exception as error:
            failure = failures.from_error(error)
            answer = jobs.Answer(failure=(failure.code, failure.reason, str(failure)))
        with trio.move_on_after(_FREEZE_SECONDS):
            await stream.send(answer)
            if answer.published:
                await anext(frames, None)
    if answer.published:
        listener.hold_removed(removed)
        await listener.end_replacement()
    await listener.invalidate_stale()
    if answer.published:
        await stream.send(jobs.Answer())
        await trio.to_thread.run_sync(drive.delete_orphans, limiter=threads, abandon_on_cancel=True)
