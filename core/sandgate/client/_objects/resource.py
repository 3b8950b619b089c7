"""One object, known by its UID, and waiting for the operator to act on it."""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import AsyncGenerator, Callable, Collection

from sandgate.client._http import response
from sandgate.client._http.retry import Retry
from sandgate.client._log import logger
from sandgate.client._objects import conditions
from sandgate.client._objects.namespace import Namespace
from sandgate.client._text import Json
from sandgate.client.errors import ApiError, Conflict, NotFound, NotReady, Timeout, Unreachable
from sandgate.reasons import Reason

# A watch is renewed this often, since a connection can die without a word.
_WATCH_SECONDS = 60
_RETRY_SECONDS = 0.5


class Refused(NotReady):
    """A wait met one of its `mistakes`."""


class Resource:
    def __init__(self, namespace: Namespace, plural: str, item: Json) -> None:
        meta = item["metadata"]
        self.namespace = dataclasses.replace(namespace, name=meta["namespace"])
        self.connection, self.plural = namespace.connection, plural
        self.name: str = meta["name"]
        self.uid: str = meta["uid"]
        self._item = item

    @property
    def item(self) -> Json:
        """As last seen. It is replaced and never changed, so any thread may read it."""
        return self._item

    @item.setter
    def item(self, item: Json) -> None:
        # Answers to concurrent calls come in any order, and a wait must not start from before its own change.
        if item["metadata"]["generation"] >= self._item["metadata"]["generation"]:
            self._item = item

    async def refresh(self) -> Json:
        item = await self.namespace.get(self.plural, self.name)
        if item["metadata"]["uid"] != self.uid:
            raise NotFound(
                f"{self.plural}/{self.name} was deleted, and another has its name; get that one", code=404
            )
        self.item = item
        return self.item

    async def patch(self, change: Json) -> Json:
        """It fails if another object has taken the name."""
        body = change | {"metadata": change.get("metadata", {}) | {"uid": self.uid}}
        try:
            self.item = await self.connection.json("PATCH", self._path, body=body)
        except ApiError as error:
            if error.code in (404, 409, 422):
                await self.refresh()  # if it is gone, this says so better
            raise
        return self.item

    async def wait(
        self,
        until: Callable[[Json], bool] = conditions.is_ready,
        *,
        mistakes: Collection[Reason] = conditions.MISTAKES,
        timeout: float | None = None,
    ) -> Json:
        said = None
        async with contextlib.aclosing(self._follow(timeout or self.namespace.wait_timeout)) as states:
            async for item in states:
                self.item = item
                if until(item):
                    break
                ready = conditions.condition(item)
                if ready.get("reason") in mistakes:
                    raise Refused(ready["message"], reason=ready["reason"])
                if said != (said := ready.get("message", "")):
                    logger.info("%s", said)
        return item

    async def settle(
        self,
        until: Callable[[Json], bool] = conditions.is_ready,
        *,
        mistakes: Collection[Reason] = conditions.MISTAKES,
        timeout: float | None = None,
    ) -> None:
        """Wait for a new object. If it is a mistake, remove it, so that it cannot take effect later."""
        while True:
            try:
                await self.wait(until, mistakes=mistakes, timeout=timeout)
                return
            except Refused:
                if await self._withdraw():
                    raise
                await self.refresh()

    async def delete(self, *, wait: bool) -> None:
        """One that is gone already is no error."""
        with contextlib.suppress(NotFound):
            try:
                left = await Retry(self.connection).repeat(lambda: self._delete(uid=self.uid))
            except Conflict:
                await self.refresh()
                raise
            # Without finalizers it goes at once, and the answer is a Status or the object as it was.
            if "deletionTimestamp" in left.get("metadata", {}):
                self.item = left
                if wait:
                    await self.wait_until_gone()

    async def wait_until_gone(self) -> None:
        with contextlib.suppress(NotFound):
            await self.refresh()
            await self.wait(lambda _: False, mistakes=())

    @property
    def _path(self) -> str:
        return self.namespace.path(self.plural, self.name)

    async def _delete(self, **preconditions: str) -> Json:
        return await self.connection.json("DELETE", self._path, body={"preconditions": preconditions})

    async def _withdraw(self) -> bool:
        """False if it has changed since, perhaps for the better."""
        try:
            await self._delete(resourceVersion=self.item["metadata"]["resourceVersion"])
        except Conflict:
            return False
        return True

    async def _follow(self, timeout: float) -> AsyncGenerator[Json, None]:
        """Each state of the object from now on."""
        item, deadline = self.item, time.monotonic() + timeout
        path, only = self.namespace.path(self.plural), {"fieldSelector": f"metadata.name={self.name}"}
        version = item["metadata"]["resourceVersion"]
        yield item
        while (left := deadline - time.monotonic()) > 0:
            query = only | {"watch": "1", "resourceVersion": version}
            # The watch ends quietly at anything but a change, for a fresh list to tell what happened.
            try:
                with await self.connection.open(
                    "GET", path, query, silence=_WATCH_SECONDS, pooled=False
                ) as watch:
                    watch.end_by(time.monotonic() + min(left, _WATCH_SECONDS))
                    async for line in watch.lines():
                        if (event := response.parse(line)).get("type") != "MODIFIED":
                            break
                        yield event["object"]
            except Unreachable:
                pass
            except ApiError as error:
                if error.code in (401, 403):
                    raise
            listed = await self.namespace.read(path, only)
            version = listed["metadata"]["resourceVersion"]
            if [each["metadata"]["uid"] for each in listed["items"]] != [self.uid]:
                raise NotFound(f"{self.plural}/{self.name} was deleted meanwhile", code=404)
            yield listed["items"][0]
            await asyncio.sleep(max(0, min(_RETRY_SECONDS, deadline - time.monotonic())))
        raise Timeout(
            f"not finished after {timeout:g} s, but it goes on; "
            f"see: kubectl describe {self.plural} {self.name}"
        )
