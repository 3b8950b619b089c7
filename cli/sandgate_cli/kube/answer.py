"""Reading an answer as it arrives. One that is cut off never passes for whole."""

import http.client
import json
import math
import socket
import time
from collections.abc import Iterator
from typing import Any

from sandgate_cli.failure import Failure, Unreachable

_CHUNK = 1 << 18
_LONGEST_LINE = 1 << 20
_LONGEST_DOCUMENT = 64 << 20


class Answer:
    def __init__(self, response: http.client.HTTPResponse, link: socket.socket) -> None:
        self._response, self._link, self._deadline = response, link, math.inf
        self.status = response.status

    def header(self, name: str) -> str | None:
        return self._response.getheader(name)

    def end_by(self, deadline: float) -> None:
        """Wait for nothing after this moment of `time.monotonic`, but raise Unreachable."""
        self._deadline = deadline

    def read(self, most: int = _CHUNK) -> bytes:
        """What has arrived, or nothing at the end."""
        try:
            if (left := self._deadline - time.monotonic()) <= 0:
                raise TimeoutError
            if left < (self._link.gettimeout() or math.inf):
                self._link.settimeout(left)
            data = self._response.read1(most)
        except (OSError, http.client.HTTPException) as error:
            why = "it fell silent" if isinstance(error, TimeoutError) else "the connection ended"
            raise Unreachable(f"the cluster's answer was cut off ({why}); try again") from error
        if most and not data and self._response.length:
            raise Unreachable("the cluster's answer was cut off (the connection ended); try again")
        return data

    def chunks(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def json(self) -> dict[str, Any]:
        whole = bytearray()
        for chunk in self.chunks():
            whole += chunk
            if len(whole) > _LONGEST_DOCUMENT:
                raise _foreign()
        return _parse(whole)

    def lines(self) -> Iterator[dict[str, Any]]:
        """One JSON object a line, each as soon as it is complete."""
        rest = b""
        for chunk in self.chunks():
            *complete, rest = (rest + chunk).split(b"\n")
            yield from map(_parse, filter(bytes.strip, complete))
            if len(rest) > _LONGEST_LINE:
                raise _foreign()
        if rest.strip():
            yield _parse(rest)


def _parse(data: bytes | bytearray) -> dict[str, Any]:
    try:
        found = json.loads(data)
    except (RecursionError, ValueError) as error:
        raise _foreign() from error
    if not isinstance(found, dict):
        raise _foreign()
    return found


def _foreign() -> Failure:
    return Failure("the answer is not one of Sandgate's; check --kubeconfig and --context")
