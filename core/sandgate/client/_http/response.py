"""Reading an answer as it arrives. One that is cut off never passes for whole."""

import asyncio
import json
import math
import time
from collections.abc import AsyncIterator
from typing import Self

import aiohttp

from sandgate.client._text import Json
from sandgate.client.errors import Error, Unreachable

CHUNK = 1 << 18
_LONGEST_LINE = 16 << 20
_LONGEST_DOCUMENT = 1 << 30


class Response:
    def __init__(self, response: aiohttp.ClientResponse, *, silence: float) -> None:
        self._response, self._silence, self._deadline = response, silence, math.inf
        self.status = response.status

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """The connection is kept if the answer was read to its end."""
        self._response.release()

    def header(self, name: str) -> str | None:
        return self._response.headers.get(name)

    def end_by(self, deadline: float) -> None:
        """Wait for nothing after this moment of `time.monotonic`, but raise Unreachable."""
        self._deadline = deadline

    async def read(self, most: int = CHUNK) -> bytes:
        """What has arrived, or nothing at the end."""
        try:
            if (left := self._deadline - time.monotonic()) <= 0:
                raise TimeoutError
            async with asyncio.timeout(min(left, self._silence)):
                return await self._response.content.read(most)
        except TimeoutError as error:
            raise cut_off("it fell silent") from error
        except (aiohttp.ClientError, OSError) as error:
            raise cut_off("the connection ended") from error

    async def whole(self) -> bytes:
        data = bytearray()
        while chunk := await self.read():
            data += chunk
            if len(data) > _LONGEST_DOCUMENT:
                raise foreign()
        return bytes(data)

    async def json(self) -> Json:
        return parse(await self.whole())

    async def lines(self) -> AsyncIterator[bytes]:
        """Each as soon as it is complete, without the empty ones."""
        begun = bytearray()
        while chunk := await self.read():
            *ends, rest = chunk.split(b"\n")
            for end in ends:
                line, begun = bytes(begun) + end, bytearray()
                if line and not line.isspace():
                    yield line
            begun += rest
            if len(begun) > _LONGEST_LINE:
                raise foreign()
        if begun.strip():
            raise cut_off("its last line has no end")


def parse(data: bytes) -> Json:
    try:
        found = json.loads(data)
    except (RecursionError, ValueError) as error:
        raise foreign() from error
    if not isinstance(found, dict):
        raise foreign()
    return found


def cut_off(why: str) -> Unreachable:
    return Unreachable(f"the cluster's answer was cut off ({why}); try again")


def foreign() -> Error:
    return Error(
        "the answer is not one of Sandgate's; check `kubeconfig=` and `context=`", reason="BadAnswer"
    )
