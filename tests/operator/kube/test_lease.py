import asyncio
import types

from sandgate_operator.kube import api, lease


class LeaseServer:
    """An API server that lets others in between a read and a write."""

    def __init__(self):
        self.lease = {"metadata": {"resourceVersion": 0}, "spec": {}}

    async def find(self, *_):
        found = self.lease
        await asyncio.sleep(0)
        return found

    async def replace(self, _, item):
        version = item["metadata"]["resourceVersion"]
        if version != self.lease["metadata"]["resourceVersion"]:
            raise api.ApiError(409, {})
        self.lease = item | {"metadata": {"resourceVersion": version + 1}}


def test_lease_has_one_holder_until_it_is_given_up_or_goes_stale(monkeypatch):
    clock, server = types.SimpleNamespace(monotonic=lambda: 0), LeaseServer()
    monkeypatch.setattr(lease, "time", clock)
    replicas = {name: lease.Lease(server, namespace="n", identity=name) for name in "ab"}

    async def scenario():
        def attempt(name):
            return replicas[name]._try_write(name)

        assert await asyncio.gather(attempt("a"), attempt("b")) == [True, False]
        assert not await attempt("b")
        # By now the holder has stopped, if it could not renew.
        clock.monotonic = lambda: lease.RENEW_DEADLINE_SECONDS + lease.RETRY_SECONDS
        assert not await attempt("b")
        clock.monotonic = lambda: lease.DURATION_SECONDS + 1
        assert await attempt("b")
        assert not await attempt("a")
        await replicas["b"].give_up()
        assert await attempt("a")

    asyncio.run(scenario())
