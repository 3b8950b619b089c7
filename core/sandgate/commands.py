"""Supervised commands: what the data API takes and answers, its limits, and who may see a command.

docs/reference/commands-api.md describes the routes.
"""

import posixpath
import re
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal, TypeVar

import msgspec

from sandgate import assignment, changes, entry
from sandgate.files import Failure

# The API server treats a subresource of this name as long-running. So a request that waits for a command
# takes none of the seats that it shares out between users.
SUBRESOURCE = "exec"
# In place of a command's id: the output of the workspace's setup script and `command`.
WORKSPACE_LOG = "-"
# The label of the commands that carry out a client's file calls.
FILE_LABEL = "file"
# The label of those that carry a forwarded connection.
FORWARD_LABEL = "forward"
# There are many of these, and nobody asks for them once they have ended.
TRANSIENT_LABELS = FILE_LABEL, FORWARD_LABEL
# The operator passes the caller's `entry.Attempt` to the agent in this header, as base64 JSON.
ENTRY_HEADER = "X-Sandgate-Entry"

MAX_ARGUMENT_BYTES = 1 << 20
MAX_ARGUMENTS = 50_000
# The kernel's limit for one argument or variable, less its terminator.
MAX_STRING_BYTES = (128 << 10) - 1
MAX_ENV_BYTES = 256 << 10
MAX_INPUT_BYTES = 1 << 20
MAX_START_BYTES = 12 << 20
MAX_TIME_LIMIT = 365 * 86400
MAX_RUNNING = 256
MAX_DENIALS = 100
# How much of the arguments is listed and audited.
SHOWN_ARGUMENT_BYTES = 4096
KEPT_OUTPUT_BYTES = 10 << 20
# A command that is not detached is killed when its client has been gone for this long.
ABANDON_SECONDS = 30

Stream = Literal["stdout", "stderr"]
STREAMS: tuple[Stream, Stream] = ("stdout", "stderr")
# Only Exited has an exit code. Lost: its container stopped, or something in it killed the supervisor.
Ending = Literal["Exited", "TimedOut", "Killed", "Abandoned", "ShutOut", "Lost"]

_T = TypeVar("_T")

_ID = re.compile(r"[a-z0-9][a-z0-9-]{0,62}")
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Binary(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Bytes that are not UTF-8, where a string is otherwise expected."""

    base64: bytes


Text = str | Binary


class Start(msgspec.Struct, frozen=True, kw_only=True, rename="camel", forbid_unknown_fields=True):
    """A request to run a command."""

    args: tuple[Text, ...]
    # The one argument is a script for the image's bash or sh, or else for Sandgate's own shell.
    shell: bool = False
    # A relative one starts from the default, which is the first writable mount.
    cwd: Text | None = None
    env: dict[str, Text] = {}
    time_limit: float | None = None
    detach: bool = False
    input: bytes = b""
    # More follows on the input route. Otherwise the command reads end of file after `input`.
    input_open: bool = False
    label: str = ""
    # Take a mark first. It is otherwise left out, since an earlier agent would refuse the field.
    mark: bool | msgspec.UnsetType = msgspec.UNSET


class Denial(msgspec.Struct, frozen=True, kw_only=True):
    """What the path rules or `hosts` refused a command. The fields are those of its audit record."""

    path: str
    operation: str
    rule: str | None = None
    access: str | None = None
    layer: str | None = None
    # For a connection or a request, whose `path` is its host and port or its URL.
    reason: str | None = None


class Command(msgspec.Struct, frozen=True, kw_only=True, rename="camel", tag=True, tag_field="kind"):
    """A command's status. It is the last line of every answer about its output."""

    id: str
    workspace: str
    user: str
    # At most SHOWN_ARGUMENT_BYTES of them, with bytes that are not UTF-8 as \xff.
    args: tuple[str, ...] = ()
    args_cut: bool = False
    shell: bool = False
    cwd: str | None = None
    label: str = ""
    detached: bool = False
    # Seconds since 1970.
    started: float = 0.0
    # The rest are set when it ends. A process that a signal ended has 128 plus the signal's number.
    ending: Ending | None = None
    exit_code: int | None = None
    duration: float | None = None
    # The first MAX_DENIALS different ones. A listing has none.
    denials: tuple[Denial, ...] = ()
    denials_cut: bool = False
    # How much it has written. A reader has everything once the command has ended and it has reached both.
    stdout_bytes: int = 0
    stderr_bytes: int = 0
    mark: changes.Mark | msgspec.UnsetType = msgspec.UNSET
    # The Drives are still as at the mark. Only the answer that starts a quick command says so.
    unchanged: bool | msgspec.UnsetType = msgspec.UNSET

    def size_of(self, stream: Stream) -> int:
        return self.stdout_bytes if stream == "stdout" else self.stderr_bytes


class Output(msgspec.Struct, frozen=True, tag=True, tag_field="kind"):
    stream: Stream
    offset: int
    data: bytes


class Cut(msgspec.Struct, frozen=True, tag=True, tag_field="kind"):
    """The bytes from the reader's position up to `offset` cannot be read."""

    stream: Stream
    offset: int
    # Dropped: they are no longer kept. Withheld: the reader could not enter when they were written.
    reason: Literal["Dropped", "Withheld"] = "Dropped"


# One line of an answer. An empty line is a heartbeat.
Event = Output | Cut | Command


class Listing(msgspec.Struct, frozen=True):
    """Oldest first."""

    items: tuple[Command, ...]


class Accepted(msgspec.Struct, frozen=True):
    """The answer of the input route. What lies past `offset` was not taken, and must be sent again."""

    offset: int
    # It takes no more, because its input was ended or it has ended itself.
    closed: bool


class ExecExit(msgspec.Struct, frozen=True, kw_only=True, rename="camel", forbid_unknown_fields=True):
    """How a Kubernetes exec ended, as its client reports it for the audit log. The node never learns that."""

    exit_code: Annotated[int, msgspec.Meta(ge=0, le=255)] | None
    duration: Annotated[float, msgspec.Meta(ge=0)]


class Audience(msgspec.Struct, frozen=True):
    """Who could enter a workspace at one time."""

    sharing: entry.Sharing
    restricted: bool

    def includes(self, person: entry.Person, *, admin: bool) -> bool:
        return self.sharing.admits(person) and (admin or not self.restricted)


def audience_of(terms: assignment.Terms, workspace: str) -> Audience:
    restricted = any(each.restricted for each in terms.workspaces if each.name == workspace)
    return Audience(terms.required_claim.sharing, restricted)


def log_audience_of(terms: assignment.Terms, workspace: str) -> Audience:
    """A workspace that was ever restricted may print a secret later, so its log stays for admins."""
    restricted = any(each.restricted or each.lifetime for each in terms.workspaces if each.name == workspace)
    return Audience(terms.required_claim.sharing, restricted)


def narrowed(audiences: tuple[Audience, ...], other: Audience) -> tuple[Audience, ...]:
    """The audiences that together admit just those who are in all of these, and in `other`."""
    implied = any(
        each.sharing.within(other.sharing) and each.restricted >= other.restricted for each in audiences
    )
    return audiences if implied else (*audiences, other)


def may_see(attempt: entry.Attempt, audiences: Iterable[Audience]) -> bool:
    return all(each.includes(attempt.person, admin=attempt.admin) for each in audiences)


def to_text(value: bytes) -> Text:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return Binary(value)


def to_bytes(value: Text) -> bytes:
    return value.base64 if isinstance(value, Binary) else value.encode()


def shown(value: Text) -> str:
    return to_bytes(value).decode(errors="backslashreplace")


def shown_arguments(args: Sequence[Text]) -> tuple[tuple[str, ...], bool]:
    """The arguments as they are listed and audited, and whether any were cut."""
    kept, left = [], SHOWN_ARGUMENT_BYTES
    for argument in map(to_bytes, args):
        kept.append(argument[:left].decode(errors="backslashreplace"))
        left -= len(argument) + 1
        if left < 0:
            return tuple(kept), left < -1 or len(kept) < len(args)
    return tuple(kept), False


def first_status(
    command_id: str, start: Start, attempt: entry.Attempt, *, cwd: str | None, now: float
) -> Command:
    args, args_cut = shown_arguments(start.args)
    return Command(
        id=command_id,
        workspace=attempt.workspace or "",
        user=attempt.person.name,
        args=args,
        args_cut=args_cut,
        shell=start.shell,
        cwd=cwd,
        label=start.label,
        detached=start.detach,
        started=now,
    )


def working_directory(terms: assignment.Terms, workspace: str, given: Text | None) -> bytes | None:
    """None stands for the image's own, in a workspace that has no writable mount."""
    writable = (
        mount.path.encode()
        for mount in terms.mounts
        if workspace in mount.workspaces and (mount.drive is None or mount.drive.grant.writable)
    )
    default = next(writable, None)
    return default if given is None else posixpath.join(default or b".", to_bytes(given))


def require_id(text: str) -> str:
    if not _ID.fullmatch(text):
        raise _bad("id", "use at most 63 lower-case letters, digits and hyphens, such as a UUID")
    return text


def parse_start(body: bytes) -> Start:
    start = _decode(body, Start)
    check(start)
    return start


def parse_exit(body: bytes) -> ExecExit:
    return _decode(body, ExecExit)


def _decode(body: bytes, kind: type[_T]) -> _T:
    try:
        return msgspec.json.decode(body, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise _bad("body", f"{str(error)[:200]}; see the OpenAPI document for the fields") from None


def check(start: Start) -> None:
    """Raises a Failure that names the field and the remedy."""
    _check_arguments(start)
    _check_env(start)
    if start.cwd is not None and not 0 < len(_without_nul("cwd", start.cwd)) < 4096:
        raise _bad("cwd", "give a path of 1 to 4095 bytes")
    if start.time_limit is not None and not 0 < start.time_limit <= MAX_TIME_LIMIT:
        raise _bad("timeLimit", "give a number of seconds above 0 and up to a year, or leave it out")
    if len(start.input) > MAX_INPUT_BYTES:
        raise _bad("input", "it is over 1 MiB; set inputOpen, and send the rest to the input route")
    if start.label and not _ID.fullmatch(start.label):
        raise _bad("label", "use at most 63 lower-case letters, digits and hyphens")


def _check_arguments(start: Start) -> None:
    if not start.args or (start.shell and len(start.args) != 1):
        raise _bad("args", "give exactly one script" if start.shell else "give a program to run")
    if len(start.args) > MAX_ARGUMENTS:
        raise _bad("args", f"there are over {MAX_ARGUMENTS:,}; pass them as input, as xargs takes them")
    sizes = [len(_without_nul(f"args[{index}]", each)) for index, each in enumerate(start.args)]
    # The program's name comes on top, so that exactly 1 MiB of arguments passes.
    if sum(sizes) > MAX_ARGUMENT_BYTES + SHOWN_ARGUMENT_BYTES:
        raise _bad("args", "they are over 1 MiB together; pass the data as input")
    if not start.shell and max(sizes) > MAX_STRING_BYTES:
        raise _bad(f"args[{sizes.index(max(sizes))}]", "Linux takes no argument of 128 KiB; pass it as input")


def _check_env(start: Start) -> None:
    total = 0
    for name, value in start.env.items():
        if not _VARIABLE.fullmatch(name):
            raise _bad("env", f"{name[:80]!r} is not a variable's name; use letters, digits and underscores")
        size = len(name) + 1 + len(_without_nul(f"env.{name[:80]}", value))
        if size > MAX_STRING_BYTES:
            raise _bad(f"env.{name[:80]}", "Linux takes no variable of 128 KiB; put the value in a file")
        total += size
    if total > MAX_ENV_BYTES:
        raise _bad("env", "the variables are over 256 KiB together; put the large ones in files")


def _without_nul(field: str, value: Text) -> bytes:
    if b"\0" in (raw := to_bytes(value)):
        raise _bad(field, "Linux cannot pass a NUL byte here; remove it, or pass the data as input")
    return raw


def _bad(field: str, remedy: str) -> Failure:
    return Failure(400, "BadRequest", f"{field}: {remedy}")
