"""What the routes for diffs, marks, undos and merges take and answer. See docs/reference/changes.md."""

import re
from collections.abc import Iterable
from typing import Literal, TypeVar

import msgspec

from sandgate.files import Failure
from sandgate.rules import pattern
from sandgate.rules.types import Layer, Rule

Kind = Literal["added", "modified", "deleted", "renamed"]
FileType = Literal["file", "directory", "symlink", "other"]
Prefer = Literal["from", "into"]

# The methods of each subresource.
SANDBOX_OPERATIONS = {"changes": ("GET",), "marks": ("GET", "POST"), "undo": ("POST",)}
DRIVE_OPERATIONS = {"diff": ("GET",), "merge": ("POST",)}
# In place of a mark: the Drives as the Sandbox first mounted them.
START = "start"
MAX_PATHS = 200_000
MAX_GLOBS = 100
MAX_TEXT_BYTES = 1 << 20
MAX_BODY_BYTES = 1 << 20

_MARK_NAME = re.compile(r"[A-Za-z][A-Za-z0-9._-]{0,62}")
_REQUEST_ID = re.compile(r"[A-Za-z0-9-]{8,64}")


class Message(msgspec.Struct, frozen=True, kw_only=True, rename="camel", omit_defaults=True):
    pass


class Name(Message, frozen=True):
    """A path. JSON cannot hold one that is not UTF-8, so such a path is also given in base64."""

    path: str
    path_base64: bytes | None = None

    @classmethod
    def of(cls, raw: bytes) -> "Name":
        text = raw.decode(errors="replace")
        return Name(path=text, path_base64=None if text.encode() == raw else raw)

    @property
    def raw(self) -> bytes:
        return self.path.encode() if self.path_base64 is None else self.path_base64


class Version(Name, frozen=True, kw_only=True):
    """A file before or after a change."""

    type: FileType
    mode: int
    uid: int
    gid: int
    size: int
    # A symlink's target, or a file's text if contents were asked for.
    content: bytes | None = None


class Change(Message, frozen=True, tag_field="line", tag="change"):
    kind: Kind
    old: Version | None = None
    new: Version | None = None
    # The mount that it is in. Empty for a Drive's own diff.
    mount: str = ""
    content_changed: bool = False
    xattrs_changed: bool = False
    # Why contents that were asked for are not given.
    omitted: Literal["binary", "large"] | None = None

    @property
    def latest(self) -> Version:
        found = self.new or self.old
        assert found is not None
        return found


class End(Message, frozen=True, tag_field="line", tag="end"):
    """The last line of a diff. An answer without it was cut short."""

    # Of a Drive's diff: what a merge can `expect`.
    id: str | None = None
    # Of a Sandbox's diff: the time of the mark, in seconds since 1970.
    since: float | None = None
    # There is more. Ask again with this as `continue`.
    next: str | None = msgspec.field(default=None, name="continue")


class Mark(Message, frozen=True, kw_only=True):
    id: str
    name: str | None = None
    time: float
    user: str | None = None
    mounts: tuple[str, ...]
    # It was taken by an undo to that mark.
    undoes: str | None = None


class Outcome(Message, frozen=True):
    """What an undo or a merge did, or with `dryRun` would do."""

    count: int
    # Empty, whatever `count` says, if this repeats a merge that was done.
    changes: tuple[Change, ...] = ()
    # Of an undo: what it may not write, and how many names it may not even show.
    left: tuple[Name, ...] = ()
    denied: int = 0
    # Of an undo: the mark that it went back to, and the one that undoes it.
    mark: str | None = None
    before: str | None = None
    # Of a merge. With any conflict, nothing was changed.
    conflicts: tuple[Name, ...] = ()
    snapshot: str | None = None


class Selection(Message, frozen=True, forbid_unknown_fields=True):
    """Which paths to take. A glob covers all beneath what it matches, and one of `paths` only itself."""

    only: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    paths: tuple[Name, ...] | None = None

    @property
    def selection(self) -> "Selection":
        return Selection(only=self.only, exclude=self.exclude, paths=self.paths)

    def layers(self, anchor: str) -> tuple[Layer, ...]:
        """As path rules under which a chosen path is `rw`. A relative glob starts at `anchor`."""
        only = [Rule(each, "rw") for each in _patterns("only", self.only, anchor)]
        excluded = [Rule(each, "deny") for each in _patterns("exclude", self.exclude, anchor)]
        return (Layer("selection", (*(only or [Rule("/**", "rw")]), *excluded)),)


class MarkRequest(Message, frozen=True, forbid_unknown_fields=True):
    # Chosen by the client, and the same when it repeats the request.
    id: str | None = None
    name: str | None = None


class UndoRequest(Selection, frozen=True, kw_only=True):
    id: str | None = None
    # The latest, unless given.
    mark: str | None = None
    dry_run: bool = False


class MergeRequest(Selection, frozen=True, kw_only=True):
    id: str | None = None
    source: str = msgspec.field(name="from")
    prefer: Prefer | None = None
    expect: str | None = None
    dry_run: bool = False


class DiffQuery(Message, frozen=True):
    selection: Selection = Selection()
    since: str | None = None
    contents: bool = False
    after: bytes | None = None


_R = TypeVar("_R", MarkRequest, UndoRequest, MergeRequest)


def parse_request(body: bytes, kind: type[_R]) -> _R:
    try:
        request = msgspec.json.decode(body or b"{}", type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise _bad("body", f"{str(error)[:200]}; see the route in the OpenAPI document") from None
    if request.id is not None and not _REQUEST_ID.fullmatch(request.id):
        raise _bad("id", "use 8 to 64 letters, digits and dashes")
    if isinstance(request, Selection):
        request.layers("")
    elif request.name is not None and (request.name == START or not _MARK_NAME.fullmatch(request.name)):
        raise _bad(
            "name", f"use a letter, then up to 62 letters, digits, '.', '_' or '-'; `{START}` is taken"
        )
    return request


def parse_query(pairs: Iterable[tuple[str, str]]) -> DiffQuery:
    values: dict[str, list[str]] = {each: [] for each in ("only", "exclude", "since", "contents", "continue")}
    for key, value in pairs:
        if key in values:
            values[key].append(value)
        elif key not in ("labels", "uid", "timeout", "pretty"):
            raise _bad(ascii(key[:80]), f"there is no such parameter; use {', '.join(values)}")
    for key in ("since", "contents", "continue"):
        if len(values[key]) > 1:
            raise _bad(key, "it is given twice; give it once")
    if values["contents"] not in ([], ["true"], ["false"]):
        raise _bad("contents", "use true or false")
    try:
        after = bytes.fromhex(values["continue"][0]) if values["continue"] else None
    except ValueError:
        raise _bad("continue", "give the value from the last answer's last line") from None
    selection = Selection(only=tuple(values["only"]), exclude=tuple(values["exclude"]))
    selection.layers("")
    return DiffQuery(
        selection=selection,
        since=next(iter(values["since"]), None),
        contents=values["contents"] == ["true"],
        after=after,
    )


def in_order(path: bytes) -> bytes:
    """Sorts a directory just before what is in it."""
    return path.replace(b"/", b"\0")


def _patterns(field: str, globs: tuple[str, ...], anchor: str) -> list[str]:
    if len(globs) > MAX_GLOBS:
        raise _bad(field, f"there are {len(globs):,} globs and the limit is {MAX_GLOBS}; use wildcards")
    found = []
    for glob in globs:
        if not glob or glob.startswith("!"):
            raise _bad(field, f"{glob[:80]!r} is empty or starts with !; use `exclude` to leave paths out")
        text = glob.rstrip("/")
        if text == "." or text.startswith("./"):
            text = pattern.escape(anchor) + text[1:]
        elif not glob.startswith("/"):
            text = pattern.escape(anchor) + ("/" if "/" in text else "/**/") + text
        found.append(text.removesuffix("/**") + "/**")
        try:
            pattern.parse(found[-1])
        except pattern.InvalidPattern as error:
            raise _bad(field, f"{glob[:80]!a}: {error}") from None
    return found


def _bad(field: str, why: str) -> Failure:
    return Failure(400, "BadRequest", f"{field}: {why}")
