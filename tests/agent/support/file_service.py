"""An agent's file service on loopback, and a client that asks it as the operator does."""

import asyncio
import contextlib
import http.client
import io
import json
import logging
import tarfile
import threading
import time
import urllib.parse
from typing import NamedTuple

import msgspec
import pytest
from aiohttp import web

from sandgate import assignment, files, storage
from sandgate.permissions import Grant, Record
from sandgate_agent.drive.history import catalog, verify
from sandgate_agent.node.api.files import api_writer
from sandgate_agent.node.api.files.service import FileService
from sandgate_agent.node.host import layout
from sandgate_agent.node.pods.mounts import WritableMount
from sandgate_agent.node.pods.registry import PodRegistry

NAMESPACE, DRIVE, UID, POD = "team", "project", "one", "0b5a3c1e-1111"
TIMEOUT_SECONDS = 30


def mount_of(worker):
    """There is no pod to freeze, and no Sandbox with an audit log."""
    return WritableMount(worker.port, "workspace", contextlib.nullcontext, lambda *record: None)


class FakePod:
    """Stands in for a `Pod`, which needs a kubelet."""

    def __init__(self, writer=None, *, attaching=False):
        self.writer, self.attaching = writer, attaching

    def writable_mount(self, namespace, drive):
        return self.writer

    def is_attaching(self, namespace, drive):
        return self.attaching


class Agent:
    """A node's file service on a port of its own, with one Drive in a directory store."""

    def __init__(self, home, node="node1"):
        self.store_url, self.node = (home / "store").as_uri(), node
        self.layout = layout.Layout(home / node)
        for directory in (home / "store", self.layout.root):
            directory.mkdir(exist_ok=True)
        self.layout.prepare()
        settings = assignment.AgentSettings(
            kubelet_dir="",
            state_dir="",
            store_url=self.store_url,
            cache_limit=64 << 20,
            journal_limit=64 << 20,
        )
        self.registry = PodRegistry(settings, self.layout)
        assert self.registry.node.store_service.check()
        catalog.create(self.store_url, NAMESPACE, DRIVE, catalog.Metadata(uid=UID, owner="alice"))
        self._started = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)
        self._thread.start()
        assert self._started.wait(TIMEOUT_SECONDS)

    async def _serve(self):
        service, app = FileService(self.registry, node_name=self.node), web.Application()
        app.add_routes(service.routes())
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.01)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.port, running = runner.addresses[0][1], asyncio.create_task(service.run())
        self._stop = lambda: running.get_loop().call_soon_threadsafe(running.cancel)
        self._started.set()
        with contextlib.suppress(asyncio.CancelledError):
            await running
        await runner.cleanup()

    def close(self):
        self.give_way()
        self._stop()
        self._thread.join(TIMEOUT_SECONDS)

    def attach(self, worker, **settings):
        """Make a real worker the Drive's writer, as a pod on this node. Returns its mount."""
        self.give_way()
        spec = worker.drive(holder=storage.holder("box", POD), **settings)
        self.registry.pods[POD] = FakePod(mount_of(worker))
        return worker.configure(drive=spec, uid=1234, gid=1235)

    def keep(self, name=DRIVE, **record):
        self.registry.node.store_service.handle(
            storage.KeepDrive(NAMESPACE, name, Record(**{"uid": UID} | record))
        )

    def stored(self):
        return catalog.describe(self.store_url, NAMESPACE, DRIVE)

    def faults(self):
        return list(verify.drive(self.store_url, NAMESPACE, DRIVE).faults)

    def give_way(self):
        assert self.request("DELETE", f"/v1/visits/{NAMESPACE}/{DRIVE}").code == 200

    def connect(self):
        return contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=TIMEOUT_SECONDS))

    def request(self, method, target, body=None, headers=None):
        with self.connect() as connection:
            connection.request(method, target, body, headers or {})
            return Answer.of(connection.getresponse())

    def client(self, scope="/", **reach):
        return Client(self, scope, reach)


@pytest.fixture
def start_agent(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(api_writer, "COOLDOWN_SECONDS", 0)
    with contextlib.ExitStack() as stack:
        yield lambda node: stack.enter_context(contextlib.closing(Agent(tmp_path, node)))
    failures = [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]
    assert [each.getMessage() for each in failures if each.exc_info] == []


@pytest.fixture
def agent(start_agent):
    return start_agent("node1")


@pytest.fixture
def api(agent):
    return agent.client()


class Answer(NamedTuple):
    """An HTTP response, read whole."""

    code: int
    headers: object
    body: bytes

    @classmethod
    def of(cls, response):
        return cls(response.status, response.headers, response.read())

    @property
    def json(self):
        return json.loads(self.body)

    def refusal(self, code):
        assert (self.code, self.json["code"], self.json["kind"]) == (code, code, "Status"), self.body
        assert self.json["message"].isprintable()
        return self.json["message"]


class Client:
    """Reaches the Drive and then sends a request under the ticket, as the operator does."""

    def __init__(self, agent, scope, reach):
        self.agent = agent
        defaults = {"namespace": NAMESPACE, "name": DRIVE, "uid": UID, "user": "alice", "labels": None}
        self._reach = defaults | {"grant": Grant(True, scope)} | reach

    def reach(self, *, writing):
        body = msgspec.json.encode(files.Reach(**self._reach, writing=writing))
        return self.agent.request("POST", "/v1/reach", body)

    def target(self, method, operation, path, **query):
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while (reached := self.reach(writing=method != "GET").json) == {"ticket": None, "holder": None}:
            assert time.monotonic() < deadline
            time.sleep(0.02)
        assert reached.get("ticket"), reached
        return f"/v1/files/{reached['ticket']}/{operation}?{urllib.parse.urlencode({'path': path} | query)}"

    def __call__(self, method, operation, path, body=None, headers=None, **query):
        return self.agent.request(method, self.target(method, operation, path, **query), body, headers)

    def ok(self, *arguments, **query):
        answer = self(*arguments, **query)
        assert answer.code == 200, answer.body
        return answer

    @contextlib.contextmanager
    def sending(self, operation, path, first, *, length=None, **query):
        """A PUT whose body has only begun. Without `length` it is chunked."""
        with self.agent.connect() as connection:
            connection.putrequest("PUT", self.target("PUT", operation, path, **query))
            connection.putheader(*("Content-Length", length) if length else ("Transfer-Encoding", "chunked"))
            connection.endheaders(first if length else b"%x\r\n%s\r\n" % (len(first), first))
            yield connection

    @contextlib.contextmanager
    def receiving(self, operation, path, **query):
        with self.agent.connect() as connection:
            connection.request("GET", self.target("GET", operation, path, **query))
            with connection.getresponse() as response:
                assert response.status == 200, response.read()
                yield response

    def read(self, path, **query):
        return self.ok("GET", "files", path, **query).body

    def write(self, path, body=b"", **query):
        return self.ok("PUT", "files", path, body, **query).json

    def stat(self, path):
        return self.ok("GET", "stat", path).json

    def move(self, path, to, **query):
        return self.ok("POST", "move", path, to=to, **query).json

    def remove(self, path):
        return self.ok("DELETE", "files", path, recursive="true").json

    def names(self, path="/", **query):
        found, query = [], {"recursive": "true"} | query
        while True:
            page = self.ok("GET", "list", path, **query).json
            found += [item["path"] for item in page["items"]]
            if "continue" not in page:
                return found
            query["continue"] = page["continue"]


def member(name, content=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size = len(content)
    for field, value in fields.items():
        setattr(info, field, value)
    return info, content


def tar_of(*members, mode="w", **options):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode=mode, **options) as archive:
        for info, content in members:
            archive.addfile(info, io.BytesIO(content))
    return packed.getvalue()


def members_of(packed):
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        return {
            info.name: (info, archive.extractfile(info).read() if info.isreg() else None) for info in archive
        }
