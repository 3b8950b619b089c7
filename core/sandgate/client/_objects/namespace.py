"""The objects of one namespace."""

import dataclasses
from collections.abc import Mapping

from sandgate import names
from sandgate.client._http import connection as http
from sandgate.client._http.retry import Retry
from sandgate.client._objects.kinds import KINDS
from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument, NotFound


@dataclasses.dataclass(frozen=True)
class Namespace:
    connection: http.Connection
    name: str
    # How long to wait for the operator.
    wait_timeout: float

    def path(self, *parts: str, api: str = http.OBJECTS) -> str:
        return http.path(api, self.name, *parts)

    async def read(self, path: str, query: http.Query | None = None) -> Json:
        return await Retry(self.connection).repeat(lambda: self.connection.json("GET", path, query))

    async def list(
        self, plural: str, *, labels: Mapping[str, str] | None = None, everywhere: bool = False
    ) -> Json:
        path = f"{http.OBJECTS}/{plural}" if everywhere else self.path(plural)
        return await self.read(path, {"labelSelector": selector(labels)})

    async def find(self, plural: str, name: str) -> Json | None:
        try:
            return await self.read(self.path(plural, name))
        except NotFound as error:
            if str(error).endswith('" not found'):
                return None
            raise

    async def get(self, plural: str, name: str) -> Json:
        if (item := await self.find(plural, name)) is None:
            raise NotFound(
                f"{plural}/{name} not found in namespace {self.name}; "
                f"see: kubectl get {plural} -n {self.name}",
                code=404,
            )
        return item

    async def create(self, plural: str, meta: Json, spec: Json) -> Json:
        body = {"apiVersion": names.API_VERSION, "kind": KINDS[plural], "metadata": meta, "spec": spec}
        return await self.connection.json("POST", self.path(plural), body=body)


def selector(labels: Mapping[str, str] | None) -> str | None:
    pairs = [f"{key}={value}" for key, value in (labels or {}).items()]
    for pair in pairs:
        if pair.count("=") > 1 or set(pair) & set(",!() "):
            raise InvalidArgument(f"labels: {pair!r} is not a label; use letters, digits, '-', '_' and '.'")
    return ",".join(pairs) or None
