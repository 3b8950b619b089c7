"""A replica with the real kopf and our real routes, on a small stand-in for the API server."""

import asyncio
import contextlib
import functools
import itertools
import json
import socket

import pytest
from aiohttp import test_utils, web

from sandgate import crds, names
from sandgate_operator.admission import kopf_bridge, webhooks
from sandgate_operator.config.settings import Settings
from sandgate_operator.handlers import runner
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context
from sandgate_operator.server import health

KINDS = {
    "v1": {"pods": "Pod", "secrets": "Secret", "nodes": "Node", "namespaces": "Namespace", "events": "Event"},
    names.API_VERSION: {kind.plural: kind.__name__ for kind in crds.KINDS},
}


class ApiServer:
    """Serves discovery, lists, watches and single objects. It keeps what is sent to it in `writes`."""

    def __init__(self):
        self.objects, self.writes, self.watches = {}, [], []
        self.admins, self.refuses_events = {"ada"}, False
        self._versions = itertools.count(1)
        self.put("nodes", {"metadata": {"name": "one"}, "spec": {}, "status": {}})

    def put(self, plural, item):
        meta = {"uid": f"uid-{item['metadata']['name']}", "generation": 1} | item["metadata"]
        item = item | {"metadata": meta | {"resourceVersion": str(next(self._versions))}}
        self.objects[plural, meta.get("namespace"), meta["name"]] = item
        self._notify(plural, "MODIFIED", item)
        return item

    def delete(self, plural, namespace, name):
        self._notify(plural, "DELETED", self.objects.pop((plural, namespace, name)))

    def _notify(self, plural, change, item):
        for watched, namespace, _, changes in self.watches:
            if watched == plural and namespace in (None, item["metadata"].get("namespace")):
                changes.put_nowait({"type": change, "object": item})

    async def serve(self, request):
        if request.method != "GET":
            return await self._write(request)
        if request.path == "/api":
            return web.json_response({"versions": ["v1"]})
        if request.path == "/apis":
            version = {"version": names.API_VERSION.partition("/")[2]}
            group = {"name": names.GROUP, "versions": [version], "preferredVersion": version}
            return web.json_response({"groups": [group]})
        version = "v1" if request.path.startswith("/api/") else names.API_VERSION
        parts = request.path.partition(version)[2].split("/")[1:]
        if not parts:
            return self._discovery(version)
        namespace, parts = (parts[1], parts[2:]) if len(parts) > 2 else (None, parts)
        if len(parts) == 2:
            item = self.objects.get((parts[0], namespace, parts[1]))
            return web.json_response(item or {}, status=200 if item else 404)
        if "watch" in request.query:
            return await self._watch(request, parts[0], namespace)
        kind, items = KINDS[version][parts[0]], self._items(parts[0], namespace)
        meta = {"resourceVersion": str(next(self._versions))}
        return web.json_response(
            {"apiVersion": version, "kind": f"{kind}List", "metadata": meta, "items": items}
        )

    def _items(self, plural, namespace):
        return [
            item for key, item in self.objects.items() if key[0] == plural and namespace in (None, key[1])
        ]

    def _discovery(self, version):
        common = {"singularName": "", "verbs": ["get", "list", "watch", "patch"]}
        resources = [
            common | {"name": plural, "kind": kind, "namespaced": plural not in ("nodes", "namespaces")}
            for plural, kind in KINDS[version].items()
        ]
        return web.json_response({"resources": resources})

    async def _watch(self, request, plural, namespace):
        response, changes = web.StreamResponse(), asyncio.Queue()
        for item in self._items(plural, namespace):
            if int(item["metadata"]["resourceVersion"]) > int(request.query["resourceVersion"]):
                changes.put_nowait({"type": "MODIFIED", "object": item})
        self.watches.append((plural, namespace, request.query, changes))
        await response.prepare(request)
        while True:
            await response.write(json.dumps(await changes.get()).encode() + b"\n")

    async def _write(self, request):
        item = await request.json()
        if request.path.endswith("/subjectaccessreviews"):
            return web.json_response({"status": {"allowed": item["spec"]["user"] in self.admins}})
        if "dryRun" not in request.query:
            self.writes.append((request.path, item))
        if request.path.endswith("/events") and self.refuses_events:
            message = "unable to create new content in namespace team because it is being terminated"
            return web.json_response({"kind": "Status", "code": 403, "message": message}, status=403)
        return web.json_response(item)


class Replica:
    """The operator without its reconciles. `client` reaches its webhooks and its probes."""

    def __init__(self, api_server, context, bridge, client, probe_url):
        self.api_server, self.context, self.bridge = api_server, context, bridge
        self.client, self.probe_url, self.kopf = client, probe_url, None

    async def start_kopf(self):
        self.kopf = asyncio.create_task(runner.run(self.context, self.bridge, probe_url=self.probe_url))
        await self.until(lambda: self.bridge.started and self.context.initial_sync.done.is_set())

    async def until(self, holds):
        async with asyncio.timeout(120):
            while not holds():
                assert not self.kopf.done(), self.kopf.exception()
                await asyncio.sleep(0.01)


def chart_values(watch_namespaces):
    agent = {
        "kubeletDir": "/k",
        "stateDir": "/s",
        "cacheLimit": 1,
        "journalLimit": 1,
        "priorityClassName": "",
    }
    agent |= {name: {} for name in ("podLabels", "serviceAccountAnnotations", "resources", "nodeSelector")}
    store = {
        "url": "",
        "node": "",
        "credentialsSecret": "",
        "env": {},
        "collectEvery": "1h",
        "keepDeleted": "1h",
    }
    return Settings.model_validate(
        {
            "namespace": "system",
            "image": "sandgate",
            "imagePullPolicy": "Never",
            "imagePullSecrets": [],
            "workspaceImage": "workspace",
            "maxPermissions": 10,
            "issuer": "issuer",
            "tokenLifetime": "15m",
            "store": store,
            "agent": agent | {"tolerations": []},
            "audit": {"keep": "1h", "backlogLimit": 1},
            "watchNamespaces": list(watch_namespaces),
        }
    )


@pytest.fixture
def run_replica(tmp_path):
    """Calls an async scenario with a Replica, and returns its result."""

    async def run(scenario, *, started=True, watch_namespaces=()):
        (tmp_path / "token").write_text("token")
        async with contextlib.AsyncExitStack() as stack:
            api_server, app = ApiServer(), web.Application()
            app.router.add_route("*", "/{path:.*}", api_server.serve)
            listening = await stack.enter_async_context(test_utils.TestServer(app))
            client = api.Api(str(listening.make_url("")), ca_path=None, token_path=tmp_path / "token")
            stack.push_async_callback(client.close)

            # kopf cannot be given port 0. A socket that is bound but not listening keeps others off its port.
            reserved = stack.enter_context(socket.socket())
            reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            reserved.bind(("127.0.0.1", 0))
            probe_url = f"http://127.0.0.1:{reserved.getsockname()[1]}/healthz"

            context = Context(chart_values(watch_namespaces), client, replica="operator-0")
            bridge, app = kopf_bridge.KopfBridge(), web.Application()
            app.add_routes(
                [*webhooks.routes(context, bridge), *health.routes(context, bridge, probe_url=probe_url)]
            )
            # In the operator this one is behind the data API, which knows who calls.
            app.router.add_post("/entryreviews", functools.partial(webhooks.answer_entry, context))
            own = await stack.enter_async_context(test_utils.TestClient(test_utils.TestServer(app)))
            replica = Replica(api_server, context, bridge, own, probe_url)
            try:
                if started:
                    await replica.start_kopf()
                return await scenario(replica)
            finally:
                if replica.kopf:
                    replica.kopf.cancel()
                    await asyncio.wait([replica.kopf])

    return lambda scenario, **options: asyncio.run(run(scenario, **options))
