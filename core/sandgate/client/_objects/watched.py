"""Every object of one kind, kept current by a watch."""

import asyncio
import time

from sandgate.client._http import response
from sandgate.client._objects.namespace import Namespace
from sandgate.client._text import Json
from sandgate.client.errors import Error

# A watch is renewed this often, since a connection can die without a word.
_WATCH_SECONDS = 60
_RETRY_SECONDS = 1


class Watched:
    def __init__(self, namespace: Namespace, plural: str) -> None:
        self._namespace, self._plural = namespace, plural
        self.items: dict[str, Json] = {}
        # Why the items may be out of date.
        self.problem: str | None = None
        # Set after the first attempt, whatever came of it.
        self.tried = asyncio.Event()

    async def keep_current(self) -> None:
        while True:
            try:
                listed = await self._namespace.connection.json("GET", self._namespace.path(self._plural))
                self.items, self.problem = {each["metadata"]["name"]: each for each in listed["items"]}, None
                self.tried.set()
                version: str | None = listed["metadata"]["resourceVersion"]
                while version:
                    version = await self._watch(version)
            except Error as error:
                self.problem = str(error)
                self.tried.set()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _watch(self, version: str) -> str | None:
        """Returns where to go on, or None if the server has forgotten that."""
        path, began = self._namespace.path(self._plural), time.monotonic()
        query = {"watch": "1", "resourceVersion": version, "timeoutSeconds": str(_WATCH_SECONDS)}
        with await self._namespace.connection.open(
            "GET", path, query | {"allowWatchBookmarks": "true"}, silence=_WATCH_SECONDS + 10, pooled=False
        ) as watch:
            async for line in watch.lines():
                event = response.parse(line)
                if (kind := event.get("type")) not in ("ADDED", "MODIFIED", "DELETED", "BOOKMARK"):
                    return None
                meta = event["object"]["metadata"]
                version = meta["resourceVersion"]
                if kind == "DELETED":
                    self.items.pop(meta["name"], None)
                elif kind != "BOOKMARK":
                    self.items[meta["name"]] = event["object"]
        await asyncio.sleep(began + _RETRY_SECONDS - time.monotonic())
        return version
