"""One Drive, as one caller reaches it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from sandgate_cli import text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.drive.api import entry, paths
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.patience import Patience
from sandgate_cli.failure import Failure, Rejected
from sandgate_cli.kube.answer import Answer
from sandgate_cli.kube.server import Body

Value = str | bytes | int | None

PAGE = 1000
# The operator may itself wait 30 s for a Drive that is changing hands.
_SILENCE_SECONDS = 55


class Remote:
    def __init__(self, cluster: Cluster, drive: str, labels: Sequence[str] | None) -> None:
        self.cluster, self.drive = cluster, drive
        self.labels = ",".join(labels) if labels else None
        self.patience = Patience(cluster.options.timeout)

    def shown(self, path: bytes) -> str:
        return f"{self.drive}:{paths.shown(path)}"

    @contextlib.contextmanager
    def request(
        self,
        method: str,
        operation: str,
        path: bytes,
        query: Mapping[str, Value] | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        body: Body = b"",
        silence: float | None = _SILENCE_SECONDS,
    ) -> Iterator[Answer]:
        """One attempt."""
        asked = {"path": path, "labels": self.labels, **(query or {})}
        try:
            with self.cluster.stream(
                method,
                "drives",
                self.drive,
                operation,
                query=asked,
                headers=headers,
                body=body,
                silence=silence,
            ) as answer:
                self.patience.answered()
                yield answer
        except Rejected as error:
            self.patience.answered()
            # A name in it may hold a newline.
            said = text.plain(str(error)).replace("`labels=key=value`", "--label KEY=VALUE")
            raise Rejected(said, code=error.code) from error

    def once(self, method: str, operation: str, path: bytes, **query: Value) -> Json:
        with self.request(method, operation, path, query) as answer:
            return answer.json()

    def call(self, method: str, operation: str, path: bytes, **query: Value) -> Json:
        """For what does no harm if it happens twice."""
        return self.patience.insist(lambda: self.once(method, operation, path, **query))

    def find(self, path: bytes) -> Entry | None:
        try:
            return self._stat(path)
        except Rejected as error:
            if error.code != 404:
                raise
        self._stat(paths.ROOT)  # it may be the Drive that is missing
        return None

    def get(self, path: bytes) -> Entry:
        if (found := self.find(path)) is None:
            parent = self.shown(path.rpartition(b"/")[0] or paths.ROOT)
            raise Failure(f"{self.shown(path)} does not exist; see: sandgate drive ls {parent}")
        return found

    def pages(self, directory: bytes, *, recursive: bool) -> Iterator[list[Entry]]:
        """Each path in them is clean, and lies beneath `directory`."""
        query: dict[str, Value] = {"limit": PAGE, "recursive": recursive or None}
        while True:
            page = self.call("GET", "list", directory, **query)
            if not isinstance(page.get("items"), list):
                raise entry.malformed()
            found = [entry.parse(each) for each in page["items"]]
            for each in found:
                if paths.beneath(directory, each.path) is None:
                    raise Failure(
                        f"the listing of {self.shown(directory)} holds {paths.shown(each.path)}, which is "
                        "not inside it; tell the cluster's administrator"
                    )
            yield found
            if not page.get("continue"):
                return
            if page["continue"] == query.get("continue"):
                raise entry.malformed()
            query["continue"] = page["continue"]

    def _stat(self, path: bytes) -> Entry:
        found = entry.parse(self.call("GET", "stat", path))
        if found.path != path:
            raise entry.malformed()
        return found
