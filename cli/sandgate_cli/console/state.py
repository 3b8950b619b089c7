"""What all of the console's pages share."""

import asyncio
import contextlib
import urllib.parse
from collections.abc import AsyncIterator

from sandgate import AsyncClient, AsyncDrive, AsyncForward, AsyncSandbox, names
from sandgate.client._objects import kinds
from sandgate.client._objects.resource import Resource
from sandgate.client._objects.watched import Watched
from sandgate.client._text import Json


class Console:
    def __init__(self, client: AsyncClient) -> None:
        self.client, self.namespace = client, client._namespace
        self.sandboxes = Watched(self.namespace, kinds.SANDBOXES)
        self.templates = Watched(self.namespace, kinds.TEMPLATES)
        self.drives = Watched(self.namespace, kinds.DRIVES)
        self.drive_snapshots = Watched(self.namespace, kinds.DRIVE_SNAPSHOTS)
        self.policies = Watched(self.namespace, kinds.POLICIES)
        self._watched = self.sandboxes, self.templates, self.drives, self.drive_snapshots, self.policies
        # By the Sandbox's UID and its port. They stay open until they are closed or the console ends.
        self.forwards: dict[tuple[str, int], AsyncForward] = {}
        self.user = ""

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Raises if the user has no business in the namespace."""
        async with self.client:
            await self.namespace.read(self.namespace.path(kinds.SANDBOXES), {"limit": 1})
            found = await self._review("authentication", "SelfSubjectReview", {})
            self.user = found["userInfo"]["username"]
            tasks = [asyncio.create_task(each.keep_current()) for each in self._watched]
            try:
                await asyncio.gather(*(each.tried.wait() for each in self._watched))
                yield
            finally:
                for each in tasks:
                    each.cancel()

    @property
    def problem(self) -> str | None:
        return next((each.problem for each in self._watched if each.problem), None)

    async def may(self, verb: str, plural: str) -> bool:
        asked = {"namespace": self.namespace.name, "verb": verb, "group": names.GROUP, "resource": plural}
        spec = {"spec": {"resourceAttributes": asked}}
        return bool((await self._review("authorization", "SelfSubjectAccessReview", spec))["allowed"])

    def resource(self, item: Json) -> Resource:
        """Bound to that object, so that a button never acts on another that has taken its name."""
        return Resource(self.namespace, kinds.SANDBOXES, item)

    def sandbox(self, item: Json) -> AsyncSandbox:
        return AsyncSandbox(self.resource(item))

    def drive(self, item: Json) -> AsyncDrive:
        return AsyncDrive(Resource(self.namespace, kinds.DRIVES, item))

    async def _review(self, group: str, kind: str, fields: Json) -> Json:
        body = {"apiVersion": f"{group}.k8s.io/v1", "kind": kind, **fields}
        path = f"/apis/{group}.k8s.io/v1/{kind.lower()}s"
        return dict((await self.namespace.connection.json("POST", path, body=body))["status"])


def address(plural: str, name: str) -> str:
    return f"/{plural}/{urllib.parse.quote(name, '')}"


def current(watched: Watched, item: Json) -> Json | None:
    """The same object as it is now, or None if it is gone."""
    found = watched.items.get(item["metadata"]["name"])
    return found if found and found["metadata"]["uid"] == item["metadata"]["uid"] else None
