import asyncio

from sandgate_operator.kube import api
from sandgate_operator.runtime.queue import Queue


def test_queue_merges_changes_runs_one_pass_at_a_time_and_retries():
    queue, key, log = Queue("Thing"), ("n", "x"), []

    async def scenario():
        finished = asyncio.Event()

        async def reconcile(_):
            log.append("in")
            if len(log) == 1:
                queue.add(key, key, key)
            await asyncio.sleep(0)
            log.append("out")
            if len(log) == 4:
                raise api.ApiError(409, {})
            if len(log) == 6:
                finished.set()

        queue.open([key])
        running = asyncio.create_task(queue.run(reconcile))
        await finished.wait()
        running.cancel()

    asyncio.run(scenario())

    assert log == ["in", "out"] * 3
