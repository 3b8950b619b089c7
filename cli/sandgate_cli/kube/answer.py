"""Reading an answer as it arrives. One that is cut off never passes for whole."""

import http.client
import json
from collections.abc import Iterator
from typing import Any

from sandgate_cli.failure import Failure, Unreachable

_CHUNK = 1 << 18
_LONGEST_LINE = 1 << 20
_LONGEST_DOCUMENT = 64 << 20


class Answer:
    def __init__(self, response: http.client.HTTPResponse) -> None:
        self._response = response
        self.status = response.status

    def header(self, name: str) -> str | None:
        return self._response.getheader(name)

    def read(self, most: int = _CHUNK) -> bytes:
        """What has arrived, or nothing at the end."""
        try:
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
