"""Requests to the API server, as plain JSON, from inside the cluster."""

import dataclasses
import json
import os
import pathlib
import ssl
import urllib.parse

import aiohttp

from sandgate import names
from sandgate.models.base import Json

_SERVICE_ACCOUNT = pathlib.Path("/var/run/secrets/kubernetes.io/serviceaccount")
_TIMEOUT = aiohttp.ClientTimeout(total=20)


@dataclasses.dataclass(frozen=True)
class Kind:
    """A kind of object, as the API server's paths name it."""

    api_version: str
    plural: str

    @property
    def selector(self) -> tuple[str, str]:
        """The arguments that name this kind in a kopf decorator."""
        return self.api_version, self.plural

    def path(self, namespace: str | None = None, name: str | None = None) -> str:
        parts = ["apis" if "/" in self.api_version else "api", self.api_version]
        if namespace is not None:
            parts += ["namespaces", urllib.parse.quote(namespace, safe="")]
        parts.append(self.plural)
        if name is not None:
            parts.append(urllib.parse.quote(name, safe=""))
        return "/" + "/".join(parts)

    def path_of(self, item: Json) -> str:
        return self.path(item["metadata"].get("namespace"), item["metadata"]["name"])


TEMPLATES = Kind(names.API_VERSION, "sandboxtemplates")
DRIVES = Kind(names.API_VERSION, "drives")
DRIVE_SNAPSHOTS = Kind(names.API_VERSION, "drivesnapshots")
DRIVE_MERGES = Kind(names.API_VERSION, "drivemerges")
POLICIES = Kind(names.API_VERSION, "sandboxpolicies")
SANDBOXES = Kind(names.API_VERSION, "sandboxes")
SANDBOX_SNAPSHOTS = Kind(names.API_VERSION, "sandboxsnapshots")
OURS = {
    "SandboxTemplate": TEMPLATES,
    "Drive": DRIVES,
    "DriveSnapshot": DRIVE_SNAPSHOTS,
    "DriveMerge": DRIVE_MERGES,
    "SandboxPolicy": POLICIES,
    "Sandbox": SANDBOXES,
    "SandboxSnapshot": SANDBOX_SNAPSHOTS,
}
PODS = Kind("v1", "pods")
NODES = Kind("v1", "nodes")
NAMESPACES = Kind("v1", "namespaces")
SECRETS = Kind("v1", "secrets")
CONFIG_MAPS = Kind("v1", "configmaps")
DAEMON_SETS = Kind("apps/v1", "daemonsets")
DEPLOYMENTS = Kind("apps/v1", "deployments")
LEASES = Kind("coordination.k8s.io/v1", "leases")
API_SERVICES = Kind("apiregistration.k8s.io/v1", "apiservices")
ACCESS_REVIEWS = Kind("authorization.k8s.io/v1", "subjectaccessreviews")
MUTATING_WEBHOOKS = Kind("admissionregistration.k8s.io/v1", "mutatingwebhookconfigurations")
VALIDATING_WEBHOOKS = Kind("admissionregistration.k8s.io/v1", "validatingwebhookconfigurations")


def pointer(field: str, key: str) -> str:
    """A label's or an annotation's path, for a JSON patch."""
    return f"/metadata/{field}/{key.replace('/', '~1')}"


class ApiError(Exception):
    """`code` is the HTTP status, or 0 when there was no answer."""

    def __init__(self, code: int, status: Json) -> None:
        super().__init__(status.get("message", f"HTTP {code}"))
        self.code = code
        self.causes: list[Json] = (status.get("details") or {}).get("causes", [])
        # A JSON patch whose test fails is a 422 that names no field.
        self.lost_a_race = code in (404, 409) or (code == 422 and not self.causes)


class Api:
    """A client of the API server."""

    def __init__(self, server: str, *, ca_path: str | None, token_path: pathlib.Path) -> None:
        self.server, self.ca_path, self._token_path = server, ca_path, token_path
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=self.ca_path))
        self._session = aiohttp.ClientSession(self.server, connector=connector, timeout=_TIMEOUT)

    @classmethod
    def in_cluster(cls) -> "Api":
        host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"]
        server = f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
        return cls(server, ca_path=str(_SERVICE_ACCOUNT / "ca.crt"), token_path=_SERVICE_ACCOUNT / "token")

    def token(self) -> str:
        # The token is read each time, because the kubelet replaces it every hour.
        return self._token_path.read_text()

    async def close(self) -> None:
        await self._session.close()

    async def request(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        query: dict[str, str] | None = None,
        headers: dict[str, str] | None = None,
    ) -> Json:
        sent = {
            "Authorization": f"Bearer {self.token()}",
            "Content-Type": "application/json",
            **(headers or {}),
        }
        data = None if body is None else json.dumps(body)
        try:
            async with self._session.request(method, path, data=data, params=query, headers=sent) as response:
                text = await response.text()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ApiError(0, {"message": f"the API server did not answer: {error!r}"}) from error
        answer: Json = json.loads(text) if response.content_type == "application/json" else {"message": text}
        if not response.ok:
            raise ApiError(response.status, answer)
        return answer

    async def find(self, kind: Kind, namespace: str | None, name: str) -> Json | None:
        try:
            return await self.request("GET", kind.path(namespace, name))
        except ApiError as error:
            if error.code == 404:
                return None
            raise

    async def create(self, kind: Kind, item: Json, **query: str) -> Json:
        return await self.request("POST", kind.path(item["metadata"].get("namespace")), item, query=query)

    async def replace(self, kind: Kind, item: Json, subresource: str = "") -> Json:
        """A compare-and-swap on the item's resourceVersion."""
        return await self.request("PUT", kind.path_of(item) + subresource, item)

    async def patch(self, kind: Kind, item: Json, operations: list[Json]) -> Json:
        """Apply a JSON patch, which fails if the name now belongs to another object."""
        preconditions = {"op": "test", "path": "/metadata/uid", "value": item["metadata"]["uid"]}
        headers = {"Content-Type": "application/json-patch+json"}
        return await self.request("PATCH", kind.path_of(item), [preconditions, *operations], headers=headers)

    async def apply(self, kind: Kind, item: Json) -> Json:
        query = {"fieldManager": "sandgate", "force": "true"}
        headers = {"Content-Type": "application/apply-patch+yaml"}
        return await self.request("PATCH", kind.path_of(item), item, query=query, headers=headers)

    async def delete(self, kind: Kind, item: Json, *, unchanged: bool = False, **options: object) -> bool:
        """Return False if it was gone already or, with `unchanged`, if it was written since it was read."""
        preconditions = {
            field: item["metadata"][field] for field in ("uid", *(["resourceVersion"] if unchanged else ()))
        }
        try:
            await self.request("DELETE", kind.path_of(item), {"preconditions": preconditions} | options)
        except ApiError as error:
            if error.code not in (404, 409):
                raise
            return False
        return True

    async def is_terminating(self, namespace: str) -> bool:
        found = await self.find(NAMESPACES, None, namespace)
        return found is None or "deletionTimestamp" in found["metadata"]

    async def allows(self, user: Json, verb: str, resource: str, namespace: str, name: str = "") -> bool:
        """Ask RBAC, with a SubjectAccessReview, whether the user may do this to one of our resources."""
        attributes = {
            "group": names.GROUP,
            "resource": resource,
            "verb": verb,
            "namespace": namespace,
            "name": name,
        }
        answer = await self.create(
            ACCESS_REVIEWS, {"metadata": {}, "spec": user | {"resourceAttributes": attributes}}
        )
        return answer["status"]["allowed"] is True
