"""One Drive, as one caller reaches it."""

import contextlib
import dataclasses
import errno
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from sandgate.client._files import entry, paths
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import FileError
from sandgate.client._http import connection as http
from sandgate.client._http.response import CHUNK, Response
from sandgate.client._http.retry import Retry
from sandgate.client._objects.kinds import DRIVES
from sandgate.client._objects.namespace import Namespace
from sandgate.client._portal import Portal
from sandgate.client._text import Json, plain
from sandgate.client.errors import ApiError, Error, NotFound

T = TypeVar("T")

PAGE = 1000
# The operator may itself wait 30 s for a Drive that is changing hands.
_SILENCE_SECONDS = 55


@dataclasses.dataclass(frozen=True)
class Address:
    namespace: Namespace
    drive: str
    # As `key=value,key=value`: get what a Sandbox with these would.
    labels: str | None = None

    def shown(self, path: bytes) -> str:
        return f"{self.drive}:{paths.shown(path)}"

    async def open(
        self,
        method: str,
        operation: str,
        path: bytes,
        query: http.Query | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        body: http.Body = b"",
        silence: float | None = _SILENCE_SECONDS,
    ) -> Response:
        """One attempt."""
        route = self.namespace.path(DRIVES, self.drive, operation, api=http.DATA)
        asked = {"path": path, "labels": self.labels, **(query or {})}
        try:
            return await self.namespace.connection.open(
                method, route, asked, headers=headers, body=body, silence=silence
            )
        except ApiError as error:
            # A name in it may hold a newline.
            said = plain(str(error)).replace("`labels=key=value`", "`with_labels(...)`")
            raise http.api_error(said, code=error.code, reason=error.reason) from error


class Answer:
    """A Response, for blocking code."""

    def __init__(self, portal: Portal, response: Response) -> None:
        self._portal, self._response = portal, response
        self.status, self.header = response.status, response.header

    def read(self, most: int = CHUNK) -> bytes:
        return self._portal.call(self._response.read(most))

    def chunks(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def json(self) -> Json:
        return self._portal.call(self._response.json())


class Remote:
    def __init__(self, address: Address, portal: Portal) -> None:
        self._address, self._portal, self._connection = address, portal, address.namespace.connection
        self.drive, self.labels, self.shown = address.drive, address.labels, address.shown
        # The same for two runs that reach the same objects.
        self.identity = self._connection.server, address.namespace.name
        self.retry = Retry(self._connection)

    @contextlib.contextmanager
    def request(
        self,
        method: str,
        operation: str,
        path: bytes,
        query: http.Query | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        body: http.Body = b"",
        silence: float | None = _SILENCE_SECONDS,
    ) -> Iterator[Answer]:
        """One attempt."""
        response = self._portal.call(
            self._address.open(method, operation, path, query, headers=headers, body=body, silence=silence)
        )
        try:
            yield Answer(self._portal, response)
        finally:
            self._portal.loop.call_soon_threadsafe(response.close)

    def wait(self, error: Error) -> None:
        """Pause for another attempt, or raise."""
        self._portal.call(self.retry.wait(error))

    def repeat(self, attempt: Callable[[], T]) -> T:
        """It counts apart, so that a look-up between two failed writes does not renew their time."""
        own = Retry(self._connection)
        while True:
            try:
                return attempt()
            except Error as error:
                self._portal.call(own.wait(error))

    def once(self, method: str, operation: str, path: bytes, **query: http.Value) -> Json:
        with self.request(method, operation, path, query) as answer:
            return answer.json()

    def call(self, method: str, operation: str, path: bytes, **query: http.Value) -> Json:
        """For what does no harm if it happens twice."""
        return self.repeat(lambda: self.once(method, operation, path, **query))

    def find(self, path: bytes) -> Entry | None:
        with contextlib.suppress(NotFound):
            return self._stat(path)
        self._stat(paths.ROOT)  # it may be the Drive that is missing
        return None

    def get(self, path: bytes) -> Entry:
        if (found := self.find(path)) is None:
            said = (
                f"{self.shown(path)} does not exist; see: sandgate drive ls {self.shown(paths.parent(path))}"
            )
            raise FileError(said, errno.ENOENT, path)
        return found

    def pages(self, directory: bytes, *, recursive: bool) -> Iterator[list[Entry]]:
        found, following = self.page(directory, None, recursive=recursive)
        yield found
        while following:
            found, following = self.page(directory, following, recursive=recursive)
            yield found

    def page(
        self, directory: bytes, cursor: str | None, *, limit: int | None = None, recursive: bool = False
    ) -> tuple[list[Entry], str | None]:
        """With the cursor of the next. Each path in it is clean, and lies beneath `directory`."""
        query: dict[str, http.Value] = {
            "limit": limit or PAGE,
            "recursive": recursive or None,
            "continue": cursor,
        }
        page = self.call("GET", "list", directory, **query)
        if not isinstance(page.get("items"), list) or (cursor and page.get("continue") == cursor):
            raise entry.malformed()
        found = [entry.parse(each) for each in page["items"]]
        for each in found:
            if paths.beneath(directory, each.path) is None:
                raise Error(
                    f"the listing of {self.shown(directory)} holds {paths.shown(each.path)}, which is "
                    "not inside it; tell the cluster's administrator",
                    reason="BadAnswer",
                )
        return found, page.get("continue") or None

    def _stat(self, path: bytes) -> Entry:
        found = entry.parse(self.call("GET", "stat", path))
        if found.path != path:
            raise entry.malformed()
        return found
