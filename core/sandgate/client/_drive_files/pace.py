"""How much to send at a time, so that a request ends long before the API server's 60 s."""

import contextlib
import time
from collections.abc import AsyncIterator, Callable, Iterator

from sandgate.client._drive_files.remote import Remote
from sandgate.client._http.connection import Value
from sandgate.client._text import Json
from sandgate.client.errors import Error

LEAST, FIRST, MOST = 16 << 10, 128 << 10, 32 << 20
_AIM_SECONDS = 8
_GROWTH = 4
_SLICE = 64 << 10


def next_size(size: int, *, sent: int, seconds: float) -> int:
    fitting = int(sent * _AIM_SECONDS / max(seconds, 0.001))
    if seconds < _AIM_SECONDS:
        # A small request is mostly latency, and says little about the link.
        return min(MOST, max(size, min(fitting, sent * _GROWTH)))
    return max(LEAST, min(size, fitting))


class Pace:
    def __init__(self) -> None:
        self.size = FIRST

    def put(
        self,
        remote: Remote,
        operation: str,
        path: bytes,
        query: dict[str, Value],
        data: bytes,
        *,
        weight: int | None = None,
        on_sent: Callable[[int], None] = lambda _: None,
    ) -> Json:
        """One attempt. `weight` is how much of `size` it used, if that is not its length."""

        async def slices() -> AsyncIterator[bytes]:
            for start in range(0, len(data), _SLICE):
                yield data[start : start + _SLICE]
                on_sent(min(len(data), start + _SLICE))

        headers = {"Content-Length": str(len(data)), "Content-Type": "application/octet-stream"}
        with (
            self._timing(weight or len(data)),
            remote.request("PUT", operation, path, query, headers=headers, body=slices) as answer,
        ):
            return answer.json()

    @contextlib.contextmanager
    def _timing(self, sent: int) -> Iterator[None]:
        began = time.monotonic()
        try:
            yield
        except Error:
            self.size = max(LEAST, min(FIRST, self.size // _GROWTH))
            raise
        self.size = next_size(self.size, sent=sent, seconds=time.monotonic() - began)
