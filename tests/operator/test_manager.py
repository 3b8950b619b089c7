from sandgate_operator import manager
from sandgate_operator.runtime.queue import Queue


def test_leader_runs_every_queue(run_replica, monkeypatch):
    running = []

    async def run(queue, _):
        running.append(queue)

    monkeypatch.setattr(Queue, "run", run)

    async def scenario(replica):
        await manager.run(replica.context)

        assert sorted(running, key=id) == sorted(vars(replica.context.queues).values(), key=id)

    run_replica(scenario, started=False)
