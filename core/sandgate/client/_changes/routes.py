"""The requests for diffs, marks, undos and merges. Each can be repeated, so all ride out a restart."""

import dataclasses
import uuid
from collections.abc import Iterable, Sequence
from typing import TypeVar

import msgspec

from sandgate import changes
from sandgate.client._changes import results
from sandgate.client._http import connection as http
from sandgate.client._http import response as responses
from sandgate.client._http.retry import Retry
from sandgate.client._objects.namespace import Namespace
from sandgate.client._text import Text, plain, to_bytes, to_str
from sandgate.client.errors import ApiError, Conflict, InvalidArgument, MergeConflict

T = TypeVar("T")
Globs = str | Sequence[str]

_SILENCE_SECONDS = 65
_QUIET_SECONDS = 3
_NAMED_CONFLICTS = 5
_LINES: "msgspec.json.Decoder[changes.Change | changes.End]" = msgspec.json.Decoder(
    changes.Change | changes.End
)


def selection(
    only: Globs | None, exclude: Globs | None, paths: Iterable[Text] | None = None
) -> changes.Selection:
    if only is not None and not only:
        raise InvalidArgument("`only=` is empty; give a glob, or leave it out to take everything")
    if isinstance(paths, str | bytes):
        raise InvalidArgument("paths is one string; give a list")
    return changes.Selection(
        only=_globs("only", only),
        exclude=_globs("exclude", exclude),
        paths=None if paths is None else tuple(changes.Name.of(_absolute(each)) for each in paths),
    )


@dataclasses.dataclass(frozen=True)
class Routes:
    """Those of one Sandbox, Drive or snapshot. `query` goes with every request."""

    namespace: Namespace
    plural: str
    name: str
    query: http.Query

    async def diff(
        self, route: str, since: str | None, chosen: changes.Selection, *, contents: bool
    ) -> tuple[list[changes.Change], changes.End]:
        asked: dict[str, http.Value] = {
            "since": since,
            "only": chosen.only,
            "exclude": chosen.exclude,
            "contents": contents or None,
        }
        found, end = await self._retry().repeat(lambda: self._page(route, asked))
        while end.next is not None:
            asked["continue"], first = end.next, end
            more, end = await self._retry().repeat(lambda: self._page(route, asked))
            if (first.id, first.since) != (end.id, end.since):
                raise Conflict(
                    f"{self.name} has changed while its diff was read; pause its writer, "
                    "or choose less with `only=`",
                    code=409,
                )
            found += more
        return found, end

    async def marks(self) -> list[results.Mark]:
        return [results.mark(each) for each in await self._ask("GET", "marks", None, list[changes.Mark])]

    async def mark(self, name: str | None) -> results.Mark:
        return results.mark(
            await self._ask("POST", "marks", changes.MarkRequest(id=_new_id(), name=name), changes.Mark)
        )

    async def undo(self, mark: str | None, chosen: changes.Selection, *, dry_run: bool) -> results.Undone:
        request = changes.UndoRequest(
            id=_new_id(), mark=mark, dry_run=dry_run, **msgspec.structs.asdict(chosen)
        )
        done = await self._ask("POST", "undo", request, changes.Outcome)
        return results.Undone(
            mark=done.mark or "",
            before=done.before,
            changes=list(map(results.file_change, done.changes)),
            left=[to_str(each.raw) for each in done.left],
            denied=done.denied,
        )

    async def merge(self, request: changes.MergeRequest) -> results.Merged:
        request = msgspec.structs.replace(request, id=_new_id())
        try:
            done = await self._ask("POST", "merge", request, changes.Outcome)
        except Conflict as error:
            if error.reason != MergeConflict.reason:
                raise
            # Only a dry run has room for all of them.
            done = await self._ask(
                "POST", "merge", msgspec.structs.replace(request, dry_run=True), changes.Outcome
            )
            if not done.conflicts:
                raise MergeConflict(str(error), paths=[]) from error
        if paths := [to_str(each.raw) for each in done.conflicts]:
            more = f" and {len(paths) - _NAMED_CONFLICTS:,} more" if len(paths) > _NAMED_CONFLICTS else ""
            raise MergeConflict(
                f"nothing was merged, since both {request.source} and {self.name} have changed "
                f"{plain(', '.join(paths[:_NAMED_CONFLICTS]))}{more}; give `prefer=` or `exclude=`",
                paths=paths,
            )
        return results.Merged(
            changes=list(map(results.file_change, done.changes)), count=done.count, snapshot=done.snapshot
        )

    async def _page(self, route: str, asked: http.Query) -> tuple[list[changes.Change], changes.End]:
        found, end = [], None
        with await self._open("GET", route, asked) as response:
            async for line in response.lines():
                try:
                    parsed = _LINES.decode(line)
                except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
                    raise responses.foreign() from error
                if isinstance(parsed, changes.End):
                    end = parsed
                else:
                    found.append(parsed)
        if end is None:
            raise responses.cut_off("it has no last line")
        return found, end

    async def _ask(self, method: str, route: str, request: msgspec.Struct | None, kind: type[T]) -> T:
        try:
            body = b"" if request is None else msgspec.json.encode(request)
        except (TypeError, UnicodeError) as error:
            raise InvalidArgument(f"{error}; give names and ids as plain text") from error

        async def attempt() -> bytes:
            with await self._open(method, route, {}, body) as response:
                return await response.whole()

        try:
            return msgspec.json.decode(await self._retry().repeat(attempt), type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise responses.foreign() from error

    async def _open(
        self, method: str, route: str, asked: http.Query, body: bytes = b""
    ) -> responses.Response:
        path = self.namespace.path(self.plural, self.name, route, api=http.DATA)
        try:
            return await self.namespace.connection.open(
                method, path, {**self.query, **asked}, body=body, silence=_SILENCE_SECONDS
            )
        except ApiError as error:
            said = plain(str(error)).replace("`labels=key=value`", "`with_labels(...)`")
            raise http.api_error(said, code=error.code, reason=error.reason) from error

    def _retry(self) -> Retry:
        return Retry(self.namespace.connection, quiet_for=_QUIET_SECONDS)


def _globs(field: str, given: Globs | None) -> tuple[str, ...]:
    globs = (given,) if isinstance(given, str) else tuple(given or ())
    for each in globs:
        if not isinstance(each, str) or each.encode(errors="replace").decode() != each:
            raise InvalidArgument(
                f"`{field}=` has {each!r}; give text, with ? for each byte that is not UTF-8"
            )
    return globs


def _absolute(path: Text) -> bytes:
    if not (raw := to_bytes(path, "a path")).startswith(b"/"):
        raise InvalidArgument(f"the path {path!r} is not absolute; give it as the diff lists it")
    return raw


def _new_id() -> str:
    return str(uuid.uuid4())
