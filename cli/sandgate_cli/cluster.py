"""Sandgate's objects in one namespace, reached as kubectl would reach them."""

import contextlib
import dataclasses
import json
import math
import time
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from sandgate import names
from sandgate_cli.failure import Failure, Rejected
from sandgate_cli.kube import config, server, streams, websocket
from sandgate_cli.kube.answer import Answer

Json = dict[str, Any]

_REQUEST_SECONDS = 30
# A watch is renewed this often, since a connection can die without a word.
_WATCH_SECONDS = 60
_RETRY_SECONDS = 0.5


@dataclasses.dataclass(frozen=True)
class Options:
    namespace: str | None = None
    all_namespaces: bool = False
    context: str | None = None
    kubeconfig: str | None = None
    user: str | None = None
    output: Literal["json", "yaml"] | None = None
    timeout: float = 0


class Cluster:
    def __init__(self, options: Options, *, completing: bool = False) -> None:
        """While a shell completes a word, nobody may be asked to log in, or kept waiting."""
        self.options = options
        context = config.load(options.kubeconfig, options.context)
        self.namespace = options.namespace or context.namespace
        # The same for two runs that reach the same objects.
        self.identity = context.cluster["server"], self.namespace
        self._server = server.Server(context, user=options.user, may_ask=not completing)
        self._patience = 3 if completing else _REQUEST_SECONDS

    def list_names(self, plural: str) -> list[str]:
        return [item["metadata"]["name"] for item in self.call("GET", plural)["items"]]

    def list_everywhere(self, plural: str, *, api: str = f"/apis/{names.API_VERSION}") -> Json:
        return self._json("GET", f"{api}/{plural}")

    def find(self, plural: str, name: str) -> Json | None:
        try:
            return self.call("GET", plural, name)
        except Rejected as error:
            if error.code == 404 and str(error).endswith('" not found'):
                return None
            raise

    def get(self, plural: str, name: str) -> Json:
        if (item := self.find(plural, name)) is None:
            raise Failure(
                f"{plural}/{name} not found in namespace {self.namespace}; "
                f"see: kubectl get {plural} -n {self.namespace}"
            )
        return item

    def create(self, kind: str, plural: str, meta: Json, spec: Json) -> Json:
        return self.call(
            "POST",
            plural,
            body={"apiVersion": names.API_VERSION, "kind": kind, "metadata": meta, "spec": spec},
        )

    def patch(self, plural: str, name: str, change: Json) -> Json:
        return self.call("PATCH", plural, name, body=change)

    def delete(self, plural: str, item: Json) -> None:
        meta = item["metadata"]
        self.call(
            "DELETE",
            plural,
            meta["name"],
            body={"preconditions": {"resourceVersion": meta["resourceVersion"]}},
        )

    def call(
        self, method: str, plural: str, *name: str, body: Json | None = None, api: str = names.API_VERSION
    ) -> Json:
        return self._json(method, self._path(f"/apis/{api}", plural, *name), body)

    def stream(
        self,
        method: str,
        *parts: str,
        query: Mapping[str, str | bytes | int | None] | None = None,
        headers: Mapping[str, str] | None = None,
        body: server.Body = b"",
        silence: float | None = None,
    ) -> contextlib.AbstractContextManager[Answer]:
        """A request to the data API, such as for `"sandboxes", name, "audit"`.

        A Status raises Rejected, with its code. A lost connection, or `silence` seconds without a byte,
        raises Unreachable. Parameters that are None are left out.
        """
        stated = {
            key: str(value).lower() if isinstance(value, bool) else value
            for key, value in (query or {}).items()
            if value is not None
        }
        asked = urllib.parse.urlencode(stated, quote_via=urllib.parse.quote, errors="surrogateescape")
        path = self._path(f"/apis/{names.DATA_API_VERSION}", *parts) + (f"?{asked}" if asked else "")
        return self._server.stream(method, path, headers or {}, body, timeout=silence or self._patience)

    def follow(self, plural: str, item: Json) -> Iterator[Json]:
        """Each state of the object from now on, until the timeout."""
        meta, timeout = item["metadata"], self.options.timeout
        name, version, deadline = (
            meta["name"],
            meta["resourceVersion"],
            time.monotonic() + (timeout or math.inf),
        )
        path = self._path(f"/apis/{names.API_VERSION}", plural, fieldSelector=f"metadata.name={name}")
        yield item
        while (left := deadline - time.monotonic()) > 0:
            yield from self._watch(f"{path}&watch=1&resourceVersion={version}", min(left, _WATCH_SECONDS))
            listed = self._json("GET", path)
            version = listed["metadata"]["resourceVersion"]
            if [each["metadata"]["uid"] for each in listed["items"]] != [meta["uid"]]:
                raise Failure(f"{plural}/{name} was deleted meanwhile")
            yield listed["items"][0]
            time.sleep(max(0, min(_RETRY_SECONDS, deadline - time.monotonic())))
        raise Failure(
            f"not finished after {timeout:g} s, but it goes on; see: kubectl describe {plural} {name}"
        )

    def execute(self, pod: str, container: str, command: Sequence[str], *, stdin: bool, tty: bool) -> int:
        """Run a command on this process's standard streams, and return its exit status."""
        wanted = {"stdin": stdin, "stdout": True, "stderr": not tty, "tty": tty}
        flags = {name: "true" for name, is_wanted in wanted.items() if is_wanted}
        path = self._path("/api/v1", "pods", pod, "exec", container=container, command=command, **flags)
        headers = websocket.handshake(streams.PROTOCOL)
        with self._server.request("GET", path, headers, timeout=self._patience) as (response, link):
            if response.getheader("Sec-WebSocket-Protocol") != streams.PROTOCOL:
                raise Failure(f"the cluster, or a proxy, does not speak {streams.PROTOCOL}; use kubectl exec")
            return streams.relay(websocket.WebSocket(link), stdin=stdin, tty=tty)

    def _watch(self, path: str, seconds: float) -> Iterator[Json]:
        """It ends quietly at anything but a change, for a fresh list to tell what happened."""
        end = time.monotonic() + seconds
        with (
            self._server.request("GET", path, {}, timeout=self._patience) as (response, link),
            contextlib.suppress(ValueError, *server.INTERRUPTIONS),
        ):
            while (left := end - time.monotonic()) > 0:
                link.settimeout(left)
                event = json.loads(response.readline())
                if event["type"] != "MODIFIED":
                    return
                yield event["object"]

    def _path(self, api: str, *parts: str, **query: str | Sequence[str]) -> str:
        # Arguments need not be UTF-8.
        quoted = (urllib.parse.quote(part, "", errors="surrogateescape") for part in (self.namespace, *parts))
        asked = urllib.parse.urlencode(query, doseq=True, errors="surrogateescape")
        return f"{api}/namespaces/{'/'.join(quoted)}" + (f"?{asked}" if asked else "")

    def _json(self, method: str, path: str, body: Json | None = None) -> Json:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Accept": "application/json", "Content-Type": kind}
        data = b"" if body is None else json.dumps(body).encode()
        with self._server.request(method, path, headers, data, timeout=self._patience) as (response, _):
            try:
                return dict(json.load(response))
            except (TypeError, ValueError) as error:
                raise Failure(
                    "that server is no Kubernetes cluster; check --kubeconfig and --context"
                ) from error
