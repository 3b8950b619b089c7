"""Reaching the cluster as kubectl does, for the commands that need one."""

import contextlib
import dataclasses
import importlib
import json
import os
import pathlib
import time
import urllib.parse
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import yaml

from sandgate import names

if TYPE_CHECKING:
    from kubernetes import client

Json = dict[str, Any]

_OWN_NAMESPACE = pathlib.Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_POLL_SECONDS = 0.2


class Failure(Exception):
    """The command cannot go on. The message says what to do."""


@dataclasses.dataclass(frozen=True)
class Options:
    namespace: str | None = None
    context: str | None = None
    kubeconfig: str | None = None
    user: str | None = None
    output: Literal["json", "yaml"] | None = None
    timeout: float = 0


class Cluster:
    def __init__(self, options: Options) -> None:
        self.options = options
        self._client, own = _connect(options)
        self.namespace = options.namespace or own

    def list_names(self, plural: str) -> list[str]:
        return [item["metadata"]["name"] for item in self.call("GET", plural)["items"]]

    def get(self, plural: str, name: str) -> Json:
        return self.call("GET", plural, name)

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

    def follow(self, plural: str, item: Json) -> Iterator[Json]:
        """Each state of the object from now on, until the timeout."""
        name, timeout, started = item["metadata"]["name"], self.options.timeout, time.monotonic()
        while not timeout or time.monotonic() - started < timeout:
            yield item
            time.sleep(_POLL_SECONDS)
            item = self.get(plural, name)
        raise Failure(
            f"not finished after {timeout:g} s, but it goes on; see: kubectl describe {plural} {name}"
        )

    def call(
        self, method: str, plural: str, *name: str, body: Json | None = None, api: str = names.API_VERSION
    ) -> Json:
        import urllib3

        parts = (urllib.parse.quote(part, safe="") for part in (self.namespace, plural, *name))
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Accept": "application/json", "Content-Type": kind}
        headers |= {"Impersonate-User": self.options.user} if self.options.user else {}
        path = f"/apis/{api}/namespaces/{'/'.join(parts)}"
        request = self._client.param_serialize(
            method, path, header_params=headers, body=body, auth_settings=["BearerToken"]
        )
        try:
            response: Any = self._client.call_api(*request, _request_timeout=30)
            text = response.read()
        except urllib3.exceptions.HTTPError as error:
            raise Failure(
                f"cannot reach {self._client.configuration.host}; check --kubeconfig and --context"
            ) from error
        with contextlib.suppress(ValueError):
            answer: Json = json.loads(text)
            if response.status < 300:
                return answer
            raise Failure(answer["message"].rpartition("denied the request: ")[2])
        raise Failure(f"the cluster answered {response.status} for {plural}; is Sandgate installed?")


def _connect(options: Options) -> tuple["client.ApiClient", str]:
    # It takes a second to load, which `mount` and `--help` should not pay.
    from kubernetes import client

    config: Any = importlib.import_module("kubernetes.config")  # it has no annotations

    files = options.kubeconfig or os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")
    settings = client.Configuration(retries=0)
    try:
        if (
            _OWN_NAMESPACE.exists()
            and not options.kubeconfig
            and not any(map(os.path.exists, files.split(os.pathsep)))
        ):
            config.load_incluster_config(settings)
            return client.ApiClient(settings), _OWN_NAMESPACE.read_text()
        merged = config.kube_config.KubeConfigMerger(files).config
        if merged is None:
            raise Failure(f"there is no kubeconfig at {files}; name one with --kubeconfig")
        loader = config.kube_config.KubeConfigLoader(
            merged, active_context=options.context, config_base_path=None
        )
        loader.load_and_set(settings)
    except (config.ConfigException, OSError, yaml.YAMLError) as error:
        raise Failure(f"cannot use the kubeconfig {files}: {error}") from error
    return client.ApiClient(settings), loader.current_context["context"].get("namespace") or "default"
