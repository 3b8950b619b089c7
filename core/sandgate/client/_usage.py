"""What a namespace's Sandboxes and owners use."""

import msgspec

from sandgate.client._http import connection as http
from sandgate.client._objects.namespace import Namespace
from sandgate.usage import Usage


async def read(namespace: Namespace) -> Usage:
    return msgspec.convert(await namespace.read(namespace.path("usage", api=http.DATA)), Usage)
