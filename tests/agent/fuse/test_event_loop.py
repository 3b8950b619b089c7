"""An fsync's task has the journal's files, which stay on the disk for as long as anything has them."""

import functools
import gc
import io
import weakref

import trio
import trio.testing

from sandgate_agent.fuse.transport import event_loop


def test_a_task_that_has_ended_keeps_nothing_until_cycles_are_collected():
    async def run():
        async def task(file):
            done.set()

        done = trio.Event()
        async with event_loop.running() as loop:
            kept = weakref.ref(file := io.BytesIO())
            loop.spawn(functools.partial(task, file))
            del file
            await done.wait()
            await trio.testing.wait_all_tasks_blocked()
            return kept()

    gc.disable()
    try:
        assert trio.run(run) is None
    finally:
        gc.enable()
