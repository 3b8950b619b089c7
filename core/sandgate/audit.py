"""What the operator and an agent say to each other about audit records, and the route that serves them.

Times here are whole microseconds since 1970, by the clock of the node that wrote the record.
"""

import datetime
import hashlib
from typing import Literal

import msgspec

Verdict = Literal["allowed", "denied"]

SECOND = 1_000_000
# In place of a Sandbox's name: all in the namespace that the caller may read.
EVERY_SANDBOX = "-"
OPERATIONS = (
    *("lookup", "stat", "read", "list", "readlink", "getxattr", "listxattr"),
    *("create", "mkdir", "symlink", "mknod", "link", "rename", "unlink", "rmdir"),
    *("write", "truncate", "chmod", "chown", "utimes", "setxattr", "removexattr"),
    *("exec", "attach", "portforward", "proxy", "ephemeralcontainers", "rules"),
    *("run", "exit", "kill", "logs"),
    *("diff", "mark", "undo", "merge", "result"),
    *("resolve", "connect", "request"),
    *("new", "fork", "edit", "pause", "resume", "restore", "upgrade", "delete"),
)

# No Sandbox's name has a colon.
_DRIVE_PREFIX = "drive:"
_NAMESPACE_LOG = "namespace:objects"
_EPOCH = datetime.datetime.fromtimestamp(0, datetime.UTC)
_TICK = datetime.timedelta(microseconds=1)


def microseconds(moment: datetime.datetime) -> int:
    return (moment - _EPOCH) // _TICK


def moment(time: int) -> datetime.datetime:
    return _EPOCH + time * _TICK


def time_text(time: int) -> str:
    return moment(time).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def owner_digest(owner: str) -> str:
    """A user's name can be of any length and hold anything. This fits in a file's name and a key."""
    return hashlib.sha256(owner.encode(errors="surrogateescape")).hexdigest()[:32]


def drive_log_name(drive: str) -> str:
    """It is part of a file's name, so a long one is cut."""
    return _DRIVE_PREFIX + (drive if len(drive) <= 63 else f"{drive[:47]}:{owner_digest(drive)[:16]}")


class Message(msgspec.Struct, frozen=True, kw_only=True):
    pass


class Source(Message, frozen=True):
    """Whose records these are."""

    namespace: str
    sandbox: str
    uid: str
    owner_digest: str

    @property
    def is_of_drive(self) -> bool:
        return self.sandbox.startswith(_DRIVE_PREFIX)

    @property
    def shown_name(self) -> str:
        """The `sandbox` of its records."""
        return "" if ":" in self.sandbox else self.sandbox


class DriveLog(Message, frozen=True):
    """A Drive's own records. They are kept as a Sandbox's are, under a name that no Sandbox can have."""

    namespace: str
    name: str
    uid: str
    owner: str

    @property
    def source(self) -> Source:
        return Source(self.namespace, drive_log_name(self.name), self.uid, owner_digest(self.owner))


def namespace_log(namespace: str) -> Source:
    """For templates, snapshots, secrets and the policy. It has no owner, so only admins may read it."""
    return Source(namespace, _NAMESPACE_LOG, "0", owner_digest(""))


class Entry(Message, frozen=True):
    """A record that the operator hands to an agent."""

    source: Source
    operation: str
    user: str
    refusal: str | None = None
    details: dict[str, object] = {}


class Scope(Message, frozen=True):
    """Whose records are wanted. None stands for any, though not for a Drive's."""

    namespace: str
    sandbox: str | None = None
    uid: str | None = None
    owner_digest: str | None = None

    def covers(self, source: Source) -> bool:
        return (
            self.namespace == source.namespace
            and (self.sandbox == source.sandbox or (self.sandbox is None and not source.is_of_drive))
            and self.uid in (None, source.uid)
            and self.owner_digest in (None, source.owner_digest)
        )


class Filter(Message, frozen=True):
    path: str | None = None
    verdict: Verdict | None = None
    operations: tuple[str, ...] = ()


class Settled(Message, frozen=True):
    """An agent's answer once it has tried to ship what it has of a Scope."""

    # Its clock when it was asked.
    now: int
    # All that this node has recorded, or ever will, with an earlier time is in the store.
    through: int
    # It has shipped nothing of this namespace with a later time.
    latest: int
    fault: str | None = None


class Read(Message, frozen=True, kw_only=True):
    """Asks for the first records from `start` up to but not including `end`."""

    scope: Scope
    filter: Filter = Filter()
    start: int
    end: int
    # Instead, count back from `end` until this many are found.
    last: int | None = None


class Page(Message, frozen=True):
    # Empty when counting back.
    lines: bytes
    count: int
    # Where the next page starts; or when counting back, where it ends.
    reached: int
    damage: str | None = None


class Expire(Message, frozen=True):
    """Asks for expired records to be deleted."""

    # Then merge old objects too. Every agent that may be asked to read has to know of merged ones.
    merge: bool = False


class Mark(Message, frozen=True, tag_field="kind", tag="Cursor", omit_defaults=True):
    """The line that follows each batch of records in an answer."""

    cursor: str
    done: bool
    warning: str | None = None


PARAMETERS = {
    "path": "A directory or file, with all beneath it; or a pattern, as in a path rule.",
    "verdict": "`allowed` or `denied`.",
    "operation": "One operation, or several with commas between.",
    "since": "The earliest time: RFC 3339, or a duration before now such as `1h`.",
    "until": "The time to stop before, written as for `since`.",
    "tail": "Start with the last this many records.",
    "follow": "With `true`, go on to send records as they are made.",
    "uid": "Only the Sandbox with this UID, of those that have had the name.",
    "cursor": "Resume an earlier answer. Repeat its other parameters.",
}
_SCHEMAS: dict[str, object] = {
    "verdict": {"type": "string", "enum": ["allowed", "denied"]},
    "tail": {"type": "integer", "minimum": 0},
    "follow": {"type": "boolean"},
}
_TEXT, _NUMBER, _FLAG = {"type": "string"}, {"type": "integer"}, {"type": "boolean"}
_RECORD = {
    "title": "AuditRecord",
    "type": "object",
    "required": ["version", "time", "namespace", "sandbox", "path", "operation", "verdict", "count"],
    "properties": {
        **dict.fromkeys(("version", "uid", "pid", "count"), _NUMBER),
        **dict.fromkeys(("time", "lastTime"), _TEXT | {"format": "date-time"}),
        **dict.fromkeys(("namespace", "sandbox", "sandboxUid", "target", "user", "error"), _TEXT),
        **dict.fromkeys(("pathBase64", "targetBase64"), _TEXT | {"format": "byte"}),
        **{name: {**_TEXT, "nullable": True} for name in ("path", "rule", "access", "layer", "command")},
        "operation": {"type": "string", "enum": list(OPERATIONS)},
        "verdict": _SCHEMAS["verdict"],
        "layers": {"type": "object"},
        **dict.fromkeys(("summary", "shell", "argsCut", "argsWithheld"), _FLAG),
        **dict.fromkeys(("commandId", "workspace", "label"), _TEXT),
        **{name: {**_TEXT, "nullable": True} for name in ("cwd", "ending")},
        **{name: {"type": "array", "items": _TEXT} for name in ("args", "paths")},
        **dict.fromkeys(
            ("drive", "driveUid", "requestId", "mark", "before", "from", "to", "snapshot"), _TEXT
        ),
        **{name: {**_TEXT, "nullable": True} for name in ("prefer", "expect")},
        **dict.fromkeys(("changes", "conflicts"), _NUMBER),
        "exitCode": {**_NUMBER, "nullable": True},
        "duration": {"type": "number"},
        **dict.fromkeys(("host", "method", "address", "protocol", "credential", "reason"), _TEXT),
        "port": _NUMBER,
        **dict.fromkeys(("object", "call"), _TEXT),
        **{name: {"type": "object"} for name in ("fields", "were")},
    },
}
_MARK = {
    "title": "Cursor",
    "type": "object",
    "required": ["kind", "cursor", "done"],
    "properties": {
        "kind": {"type": "string", "enum": ["Cursor"]},
        "cursor": _TEXT,
        "done": _FLAG,
        "warning": _TEXT,
    },
}
_FAILURES = {
    "400": "A parameter is wrong.",
    "403": "The caller is neither the Sandbox's owner nor an admin.",
    "404": "There is no such Sandbox, and no record of one.",
    "503": "The store or the agents cannot be reached.",
}

OPENAPI_PATH_ITEM: dict[str, object] = {
    "get": {
        "operationId": "readAudit",
        "summary": "Read or follow audit records, oldest first",
        "description": f"The name `{EVERY_SANDBOX}` stands for every Sandbox that the caller may read.",
        "parameters": [
            *(
                {"name": each, "in": "path", "required": True, "schema": _TEXT}
                for each in ("namespace", "name")
            ),
            *(
                {"name": name, "in": "query", "description": meaning, "schema": _SCHEMAS.get(name, _TEXT)}
                for name, meaning in PARAMETERS.items()
            ),
        ],
        "responses": {
            "200": {
                "description": "JSON lines: batches of records, each followed by a Cursor. Unless the last "
                "Cursor is `done`, drop whatever came after it and ask again with its `cursor`.",
                "content": {"application/x-ndjson": {"schema": {"oneOf": [_RECORD, _MARK]}}},
            },
            **{
                code: {
                    "description": f"{meaning} The body is a Kubernetes Status.",
                    "content": {"application/json": {"schema": {"type": "object"}}},
                }
                for code, meaning in _FAILURES.items()
            },
        },
    }
}
