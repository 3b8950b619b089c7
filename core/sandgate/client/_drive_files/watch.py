"""Following a Drive's changes."""

import asyncio
import dataclasses
import time
from collections.abc import AsyncGenerator
from typing import Literal, Self

from sandgate.client._drive_files.remote import Address
from sandgate.client._files import entry
from sandgate.client._http import response
from sandgate.client._http.retry import Retry
from sandgate.client._text import Json, to_str
from sandgate.client.errors import ApiError, Error

# The server ends a watch after 50 s.
_SILENCE_SECONDS = 58
_PAUSE_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Change:
    type: Literal["changed", "deleted"]
    path: str


class AsyncWatch:
    """The changes beneath a directory. After a lost connection one may repeat, but none is missed."""

    def __init__(self, lines: AsyncGenerator[Json, None], first: Json | None, cursor: str | None) -> None:
        self._lines, self._first = lines, first
        self._cursor = first.get("cursor", cursor) if first else cursor

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Change:
        while True:
            event, self._first = self._first or await anext(self._lines), None
            if event.get("type") in ("changed", "deleted"):
                return Change(event["type"], to_str(entry.name_in(event, "path")))
            self._cursor = event.get("cursor", self._cursor)

    @property
    def cursor(self) -> str | None:
        """A later `watch` goes on from this, and may repeat the last changes."""
        return self._cursor

    async def close(self) -> None:
        await self._lines.aclose()


async def events(
    address: Address, path: bytes, cursor: str | None, seconds: float
) -> AsyncGenerator[Json, None]:
    """The route's lines, for so long. A batch that was cut off before its bookmark comes again."""
    deadline, retry = time.monotonic() + seconds, Retry(address.namespace.connection)
    while (left := deadline - time.monotonic()) > 0:
        try:
            silence = min(left, _SILENCE_SECONDS)
            with await address.open("GET", "watch", path, {"cursor": cursor}, silence=silence) as answer:
                answer.end_by(deadline)
                async for line in answer.lines():
                    if (event := response.parse(line)).get("type") == "bookmark":
                        cursor = event.get("cursor", cursor)
                        retry.reset()
                    yield event
            retry.reset()
            await asyncio.sleep(_PAUSE_SECONDS)
        except Error as error:
            if time.monotonic() >= deadline:
                return
            if isinstance(error, ApiError) and error.code == 410:
                shown = address.shown(path)
                said = f"changes since that cursor are no longer known; list {shown} and watch anew"
                raise ApiError(said, code=410, reason=error.reason) from error
            await retry.wait(error)
