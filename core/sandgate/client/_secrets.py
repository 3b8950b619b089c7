"""`client.secrets`."""

import base64
import builtins

from sandgate.client._commands import inputs
from sandgate.client._http import connection as http
from sandgate.client._objects.namespace import Namespace
from sandgate.client._text import Json
from sandgate.secrets import Org


class AsyncSecrets:
    """Your private secrets in the namespace, or with `org` the organisation's. None can be read back."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def set(self, name: str, value: str | bytes, *, org: Org | None = None) -> None:
        """Store one, which reaches your running Sandboxes too."""
        await request(self._namespace, "PUT", name, value=inputs.as_bytes(value), org=org)

    async def list(self, *, org: Org | None = None) -> builtins.list[str]:
        """Their names."""
        return [
            each["metadata"]["name"]
            for each in (await request(self._namespace, "GET", org=org))["items"]
            if each.get("scope") == org
        ]

    async def delete(self, name: str, *, org: Org | None = None) -> None:
        """Delete one, also from running Sandboxes."""
        await request(self._namespace, "DELETE", name, org=org)


async def request(
    namespace: Namespace, method: str, *name: str, value: bytes | None = None, org: str | None = None
) -> Json:
    body = None if value is None else {"value": base64.b64encode(value).decode()}
    return await namespace.connection.json(
        method,
        namespace.path("orgsecrets" if org else "privatesecrets", *name, api=http.DATA),
        {"scope": org},
        body=body,
    )
