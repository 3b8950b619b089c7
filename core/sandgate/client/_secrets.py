"""`client.secrets`."""

import base64
import builtins

from sandgate.client._commands import inputs
from sandgate.client._http import connection as http
from sandgate.client._objects.namespace import Namespace
from sandgate.client._text import Json


class AsyncSecrets:
    """Your private secrets in the client's namespace. Nobody can read one back."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def set(self, name: str, value: str | bytes) -> None:
        """Store one, which reaches your running Sandboxes too."""
        await request(self._namespace, "PUT", name, value=inputs.as_bytes(value))

    async def list(self) -> builtins.list[str]:
        """Their names."""
        return [each["metadata"]["name"] for each in (await request(self._namespace, "GET"))["items"]]

    async def delete(self, name: str) -> None:
        """Delete one, also from running Sandboxes."""
        await request(self._namespace, "DELETE", name)


async def request(namespace: Namespace, method: str, *name: str, value: bytes | None = None) -> Json:
    body = None if value is None else {"value": base64.b64encode(value).decode()}
    return await namespace.connection.json(
        method, namespace.path("privatesecrets", *name, api=http.DATA), body=body
    )
