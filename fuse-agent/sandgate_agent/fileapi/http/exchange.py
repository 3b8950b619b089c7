"""Streams the bodies of one HTTP request and its response. Neither is ever held whole in memory."""

import asyncio
from collections.abc import AsyncIterator, Mapping

import aiohttp
import msgspec
from aiohttp import http, web

from sandgate.files import Failure
from sandgate_agent.fileapi import failures, steps

IDLE_TIMEOUT_SECONDS = 60


class Exchange:
    """One request, and its response once that has begun."""

    def __init__(self, request: web.Request) -> None:
        self.request = request
        self._stream: web.StreamResponse | None = None

    def check_connected(self) -> None:
        if self.request.transport is None:
            raise ConnectionResetError

    async def body(self) -> AsyncIterator[bytes]:
        """The request's body, in pieces of about `steps.PIECE_BYTES`. Raises if it was cut short."""
        parts, size = [], 0
        while part := await self._receive():
            parts.append(part)
            size += len(part)
            if size >= steps.PIECE_BYTES:
                yield b"".join(parts)
                parts, size = [], 0
        if parts:
            yield b"".join(parts)

    async def begin(self, headers: Mapping[str, str], status: int = 200) -> web.StreamResponse:
        self._stream = web.StreamResponse(status=status, headers=headers)
        await self._stream.prepare(self.request)
        return self._stream

    async def send(self, data: bytes) -> None:
        assert self._stream is not None
        try:
            async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                await self._stream.write(data)
        except TimeoutError:
            raise ConnectionResetError from None

    def fail(self, failure: Failure) -> web.StreamResponse:
        """If the response has begun, abort the connection, so that it cannot look complete."""
        if self._stream is None:
            return json_response(failure.status(), status=failure.code)
        if self.request.transport is not None:
            self.request.transport.abort()
        return self._stream

    async def _receive(self) -> bytes:
        try:
            async with asyncio.timeout(IDLE_TIMEOUT_SECONDS):
                return await self.request.content.readany()
        except (ConnectionError, TimeoutError, aiohttp.ClientPayloadError, web.RequestPayloadError) as error:
            raise failures.bad_request("the body was cut short; send it again") from error
        except http.HttpProcessingError as error:
            raise failures.bad_request("the body is not valid HTTP") from error


def json_response(
    value: object, *, status: int = 200, headers: Mapping[str, str] | None = None
) -> web.Response:
    body = msgspec.json.encode(value) + b"\n"
    return web.Response(body=body, status=status, headers=headers, content_type="application/json")


def success() -> web.Response:
    return json_response(
        {"kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Success", "code": 200}
    )
