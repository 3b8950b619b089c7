"""The operator's route and two agents' audit services, joined over loopback."""

import asyncio
import contextlib
import json
import types

import pytest
from agent.support import auditing
from agent.support.auditing import BOX, source, write
from aiohttp import test_utils, web

from sandgate import assignment, audit
from sandgate.files import Failure
from sandgate_agent.audit import segments, shipping
from sandgate_agent.audit.service import AuditService
from sandgate_agent.node.api import server
from sandgate_agent.node.host import layout
from sandgate_operator.agents import audit_requests
from sandgate_operator.agents.link import AgentError
from sandgate_operator.data_api import audit as route
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube.cache import Cache

pytestmark = pytest.mark.timeout(60)


class Installation:
    """Stands in for the operator's Context, its agent links and the API server."""

    def __init__(self, home, store, stack):
        self.api = self.agents = self
        self.cache, self.links = Cache(), []
        self._home, self._store, self._stack = home, store, stack

    async def start(self):
        async def serve(request):
            try:
                return await route.read(self, request, Caller(request.headers["User"], (), {}))
            except Failure as error:
                return web.Response(status=error.code)
            except AgentError:
                return web.Response(status=503)

        self.client = await self._serve([web.get("/{namespace}/{name}", serve)])

    async def node(self, name, **settings):
        paths = layout.Layout(self._home / name)
        paths.root.mkdir(exist_ok=True)
        paths.prepare()
        made = AuditService(
            assignment.AgentSettings(
                kubelet_dir="", state_dir="", cache_limit=1, journal_limit=1, **settings
            ),
            spools=paths.audit,
            directory_store=paths.store,
            get_store=lambda: self._store,
            on_denials=lambda *_: None,
        )
        client, running = (
            await self._serve(made.routes(), server.translate_errors),
            asyncio.create_task(made.run()),
        )
        self._stack.callback(running.cancel)

        def stream(method, target, *, body):
            return client.request(method, target, data=body)

        news = assignment.News(reads_merged_audit=True)
        self.links.append(
            types.SimpleNamespace(node=name, stream=stream, root=paths.audit, service=made, news=news)
        )
        return self.links[-1]

    async def _serve(self, routes, *middlewares):
        app = web.Application(middlewares=middlewares)
        app.add_routes(routes)
        return await self._stack.enter_async_context(test_utils.TestClient(test_utils.TestServer(app)))

    def place(self, name, owner, node, uid=None):
        meta = {"namespace": "team", "name": name, "uid": uid or f"{name}-1", "resourceVersion": "1"}
        spec, status = {"owner": owner, "template": "t"}, {"nodeName": node}
        self.cache.sandboxes.put({"kind": "Sandbox", "metadata": meta, "spec": spec, "status": status})

    async def get(self, name="box", user="alice", **query):
        """The paths and the last cursor line, or the status of a failure."""
        async with self.client.get(f"/team/{name}", params=query, headers={"User": user}) as response:
            if not response.ok:
                return response.status, None
            lines = list(map(json.loads, (await response.read()).splitlines()))
        return [each["path"] for each in lines if "kind" not in each], lines[-1]

    def connected(self):
        return list(self.links)

    with_store = connected

    def any_with_store(self):
        return self.links[0]

    async def allows(self, subject, *_):
        return subject["user"] == "ada"

    async def find(self, _, *key):
        return self.cache.sandboxes.items.get(key)


def in_scenario(story):
    """Makes a test of a coroutine, which gets an Installation, the store and `monkeypatch`."""

    async def run(home, store, patch):
        async with contextlib.AsyncExitStack() as stack:
            made = Installation(home, store, stack)
            await made.start()
            await story(made, store, patch)

    def test(tmp_path, store, monkeypatch):
        monkeypatch.setattr(shipping, "PERIOD_SECONDS", 0.05)
        monkeypatch.setattr(shipping, "_SETTLE_SECONDS", 20)  # for a loaded machine
        monkeypatch.setattr(route, "POLL_SECONDS", 0.01)
        asyncio.run(run(tmp_path, store, monkeypatch))

    return test


async def until(holds):
    while not holds():
        await asyncio.sleep(0.01)


@in_scenario
async def test_each_owner_of_a_name_reads_only_their_own(made, store, patch):
    node = await made.node("one")
    write(node.root, ["/alices"])
    write(node.root, ["/bobs"], source(owner="bob", uid="box-2"))

    for _ in ("gone", "living"):
        seen = {user: (await made.get(user=user))[0] for user in ("alice", "bob", "ada", "carol")}
        assert seen == {"alice": ["/alices"], "bob": ["/bobs"], "ada": ["/alices", "/bobs"], "carol": 403}
        assert (await made.get(user="bob", uid="box-1"))[0] == (await made.get(uid="box-2"))[0] == 403
        made.place("box", "bob", "one", uid="box-2")
    assert [(await made.get("-", user))[0] for user in ("bob", "carol")] == [["/bobs"], []]
    assert (await made.get("never"))[0] == 404


@in_scenario
async def test_records_wait_out_an_outage_and_then_the_node_is_idle(made, store, patch):
    node, store.down = await made.node("one"), True
    made.place("box", "alice", "one")
    write(node.root, ["/a", "/a", "/b"])
    await until(lambda: node.service.denials["team"] == 3 and node.service.backlog_bytes)
    assert (await made.get())[0] == 503

    store.down = False
    await until(lambda: not auditing.leftovers(node.root))
    assert (auditing.total(store.records()), node.service.backlog_bytes) == (3, 0)

    patch.setattr(route, "REQUEST_SECONDS", 0)
    _, last_line = await made.get(follow="true")
    store.requests.clear()
    await made.get(follow="true", cursor=last_line["cursor"])
    at_start = store.requests.total()
    patch.setattr(route, "REQUEST_SECONDS", 0.5)
    await made.get(follow="true", cursor=last_line["cursor"])
    assert store.requests.total() <= 2 * at_start + 2
    assert store.requests.keys() == {"list"}


@in_scenario
async def test_following_waits_for_a_silent_node_and_so_misses_nothing(made, store, patch):
    patch.setattr(route, "REQUEST_SECONDS", 0)
    one, other = await made.node("one"), source("other")
    write(one.root, ["/0", "/1"])
    paths, last_line = await made.get("-", follow="true", tail=1)

    async def resume(last_line):
        more, last_line = await made.get("-", follow="true", tail=1, cursor=last_line["cursor"])
        paths.extend(more)
        return last_line

    last_line = await resume(last_line)
    made.place("other", "alice", "two")
    write(one.root.parent.parent / "two/audit", ["/2"], other)
    write(one.root, ["/3"])
    last_line = await resume(last_line)
    assert (paths, last_line["done"], "node two" in last_line["warning"]) == (["/1"], False, True)
    assert (await made.get("-"))[0] == ["/0", "/1", "/3"]

    await made.node("two")
    assert "warning" not in await resume(await resume(last_line))
    assert paths == ["/1", "/2", "/3"]


@in_scenario
async def test_what_expires_while_it_waits_is_never_stored(made, store, patch):
    node = await made.node("one", audit_seconds=60)
    old = {"time": "2020-01-01T00:00:00Z", "operation": "read", "verdict": "allowed"}
    auditing.spool.file_of(node.root, BOX).write_text(json.dumps(old) + "\n")
    await until(lambda: not auditing.leftovers(node.root))
    assert not store.requests


@in_scenario
async def test_nothing_is_merged_beside_an_older_agent_and_it_is_not_asked_to_read(made, store, patch):
    then = auditing.spool.now() // segments.HOUR * segments.HOUR - segments.DAY
    for each in (then, then + 1):
        store.plant(BOX, [each])
    node = await made.node("new")
    made.links.append(types.SimpleNamespace(node="old", news=assignment.News()))

    async with node.stream("POST", "/v1/audit/expire", body=b"\xc0") as as_an_older_operator_asks:
        assert as_an_older_operator_asks.ok
    assert await audit_requests.expire(made)
    assert len(store.list("audit/records/")) == 2
    asked = audit.Read(scope=audit.Scope("team"), start=0, end=auditing.FOREVER)
    assert (await audit_requests.read(made, asked, avoid=["new"])).count == 2

    made.links.pop()
    assert await audit_requests.expire(made)
    assert len(store.list("audit/records/")) == 1


@in_scenario
async def test_a_late_shipment_opens_its_hour_for_merging_again(made, store, patch):
    node, then = await made.node("one"), auditing.spool.now() - segments.DAY
    line = json.dumps({"time": audit.time_text(then), "operation": "read", "verdict": "allowed"}) + "\n"
    for shipped in (1, 2):
        (node.root / "whole").write_text(line)
        (node.root / "whole").rename(auditing.spool.file_of(node.root, BOX))
        await until(lambda: not auditing.leftovers(node.root))
        assert (len(store.records()), len(segments.unmerged_hours(store))) == (shipped, 1)
        await audit_requests.expire(made)
    assert len(store.list("audit/records/")) == 1
