"""What the cluster's benchmarks share: a client that times objects as a watcher sees them."""

import asyncio
import base64
import contextlib
import json
import os
import pathlib
import ssl
import tempfile
import time
import uuid
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiohttp
import yaml

Json = dict[str, Any]

_PATIENCE = 300


def holds(condition: str = "Ready", *, reason: str | None = None) -> Callable[[Json], bool]:
    def check(item: Json) -> bool:
        generation = item["metadata"].get("generation")
        return any(
            each["type"] == condition
            and (each.get("reason") == reason if reason else each["status"] == "True")
            and each.get("observedGeneration", generation) == generation
            for each in item.get("status", {}).get("conditions", ())
        )

    return check


class Client:
    """One namespace of its own, with every object in it watched."""

    def __init__(self, session: aiohttp.ClientSession) -> None:
        self.namespace = f"bench-{uuid.uuid4().hex[:8]}"
        self.items: dict[str, dict[str, Json]] = {}
        self._session = session
        self._changed = asyncio.Condition()

    def path(self, plural: str) -> str:
        group = "api/v1" if plural == "pods" else "apis/sandgate.dev/v1alpha1"
        return f"/{group}/namespaces/{self.namespace}/{plural}"

    async def call(self, method: str, path: str, body: object = None) -> Json:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        data = None if body is None else json.dumps(body)
        async with self._session.request(method, path, data=data, headers={"Content-Type": kind}) as response:
            answer: Json = await response.json()
        if not response.ok:
            raise SystemExit(f"{method} {path}: {answer['message']}")
        return answer

    async def create(self, plural: str, kind: str, name: str, spec: Json, **meta: object) -> None:
        version = "v1" if plural == "pods" else "sandgate.dev/v1alpha1"
        body = {"apiVersion": version, "kind": kind, "metadata": {"name": name, **meta}, "spec": spec}
        await self.call("POST", self.path(plural), body)

    async def edit(self, plural: str, name: str, spec: Json) -> None:
        await self.call("PATCH", f"{self.path(plural)}/{name}", {"spec": spec})

    async def delete(self, plural: str, *names: str) -> None:
        for name in names:
            await self.call("DELETE", f"{self.path(plural)}/{name}")
        await self.when(lambda: self.items[plural].keys().isdisjoint(names))

    async def when(self, happened: Callable[[], object]) -> float:
        """The moment at which it was first seen to hold."""
        async with asyncio.timeout(_PATIENCE), self._changed:
            await self._changed.wait_for(happened)
        return time.perf_counter()

    async def until(self, plural: str, name: str, check: Callable[[Json], bool]) -> float:
        return await self.when(lambda: name in self.items[plural] and check(self.items[plural][name]))

    async def watch(self, plural: str) -> None:
        # With no version, the API server gives up if its cache of a quiet kind does not catch up in 3 s.
        query = {"watch": "1", "resourceVersion": "0"}
        async with self._session.get(self.path(plural), params=query) as response:
            async for line in response.content:
                event = json.loads(line)
                name = event["object"]["metadata"]["name"]
                self.items[plural][name] = event["object"]
                if event["type"] == "DELETED":
                    del self.items[plural][name]
                async with self._changed:
                    self._changed.notify_all()

    async def operator_settings(self) -> Json:
        path = "/apis/apps/v1/namespaces/sandgate-system/deployments/sandgate-operator"
        (container,) = (await self.call("GET", path))["spec"]["template"]["spec"]["containers"]
        settings: Json = json.loads(container["env"][0]["value"])
        return settings

    async def exec(self, pod: str, program: str) -> None:
        """A Kubernetes exec with no kubectl to start, and nothing but a WebSocket in the client."""
        url, query = (
            f"{self.path('pods')}/{pod}/exec",
            {"command": program, "stdout": "true", "stderr": "true"},
        )
        async with self._session.ws_connect(url, params=query, protocols=["v4.channel.k8s.io"]) as socket:
            async for message in socket:
                # Channel 3 has the outcome.
                if message.data[0] == 3 and message.data[1:]:
                    if json.loads(message.data[1:])["status"] != "Success":
                        break
                    return
        raise SystemExit(f"{program} failed in {pod}")

    async def run(self, sandbox: str, script: str) -> str:
        pod = self.items["sandboxes"][sandbox]["status"]["podName"]
        command = "kubectl", "-n", self.namespace, "exec", pod, "--", "sh", "-ec", script
        process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        output, _ = await process.communicate()
        if process.returncode:
            raise SystemExit(f"{script!r} failed in {sandbox}")
        return output.decode()


@contextlib.asynccontextmanager
async def connected(*watched: str) -> AsyncIterator[Client]:
    """To the cluster of $KUBECONFIG, which must have a client certificate, as the local one's does."""
    config = yaml.safe_load(pathlib.Path(os.environ["KUBECONFIG"]).read_text())
    cluster, user = config["clusters"][0]["cluster"], config["users"][0]["user"]
    tls = ssl.create_default_context(cadata=base64.b64decode(cluster["certificate-authority-data"]).decode())
    with tempfile.NamedTemporaryFile() as pair:
        pair.write(b"".join(base64.b64decode(user[f"client-{part}-data"]) for part in ("certificate", "key")))
        pair.flush()
        tls.load_cert_chain(pair.name)
    connector, forever = aiohttp.TCPConnector(ssl=tls), aiohttp.ClientTimeout()
    async with aiohttp.ClientSession(
        cluster["server"], connector=connector, timeout=forever, read_bufsize=1 << 20
    ) as session:
        client = Client(session)
        await client.call("POST", "/api/v1/namespaces", {"metadata": {"name": client.namespace}})
        client.items = {plural: {} for plural in watched}
        watches = [asyncio.create_task(client.watch(plural)) for plural in watched]
        try:
            yield client
        finally:
            for watch in watches:
                watch.cancel()
            await client.call("DELETE", f"/api/v1/namespaces/{client.namespace}")
