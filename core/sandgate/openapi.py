"""The data API's OpenAPI document."""

import typing

from sandgate import audit, change_openapi, command_query, commands, files, names
from sandgate.secrets import ORG_SCOPES

Json = dict[str, object]

_TEXT: Json = {"type": "string"}
_COUNT: Json = {"type": "integer", "format": "int64", "minimum": 0}
_FLAG: Json = {"type": "boolean"}
_BYTES: Json = {"type": "string", "format": "binary"}

_PARAMETERS: dict[str, tuple[Json, str]] = {
    "path": (_TEXT, "From the root of the caller's grant, as percent-encoded bytes."),
    "labels": (_TEXT, "key=value,…: act as a Sandbox of the caller's with these labels."),
    "offset": (_COUNT, "Where the bytes begin."),
    "length": (_COUNT, "The most bytes to read."),
    "ifMatch": (_TEXT, "Only if the file has this ETag. The header If-Match does the same."),
    "ifNoneMatch": (_TEXT, "With *, only if there is no such file. The header If-None-Match does the same."),
    "mode": (_TEXT, "Permission bits, in octal."),
    "mtimeNs": (
        {"type": "integer", "format": "int64"},
        "The time of the last change, in nanoseconds since 1970.",
    ),
    "uid": (_COUNT, "The owner."),
    "gid": (_COUNT, "The group."),
    "target": (_TEXT, "Make a symlink to this."),
    "recursive": (_FLAG, "Include everything beneath the directory."),
    "limit": (_COUNT, "The most entries in one answer: up to 10,000, and by default 1,000."),
    "continue": (_TEXT, "From the last answer."),
    "to": (_TEXT, "The new path."),
    "overwrite": (_FLAG, "Replace a file that is there."),
    "after": (_TEXT, "Begin after this name."),
    "id": (_TEXT, "Chosen by the caller: 8 to 64 letters, digits and dashes."),
    "last": (_FLAG, "This piece completes the file."),
    "cursor": (_TEXT, "From the last bookmark."),
}
_LINES = "application/x-ndjson"
_REQUIRED = "path", "to", "id"
_IF, _SET = "ifMatch ifNoneMatch", "mode mtimeNs uid gid"

# What it does, its parameters besides `path` and `labels`, and its answer.
_OPERATIONS: dict[tuple[str, str], tuple[str, str, str]] = {
    ("files", "GET"): ("Read a file, or a range of it", f"offset length {_IF}", "application/octet-stream"),
    ("files", "PUT"): ("Replace a file atomically", f"{_SET} target {_IF}", "Entry"),
    ("files", "DELETE"): ("Remove a name or a tree", f"recursive {_IF}", "Status"),
    ("stat", "GET"): ("Describe a name", _IF, "Entry"),
    ("list", "GET"): ("List a directory", "recursive limit continue", "Listing"),
    ("mkdir", "POST"): ("Make a directory and its parents", _SET, "Entry"),
    ("move", "POST"): ("Rename", f"to overwrite uid gid {_IF}", "Entry"),
    ("tar", "GET"): ("Pack a directory", "after", "application/x-tar"),
    ("tar", "PUT"): ("Unpack a tar stream into a directory", _SET, "Unpacked"),
    ("upload", "GET"): ("Ask how much of an upload has arrived", "id", "Upload"),
    ("upload", "PUT"): ("Add a piece to an upload", f"id offset last {_SET} {_IF}", "Upload"),
    ("upload", "DELETE"): ("Abandon an upload", "id", "Status"),
    ("watch", "GET"): ("Follow changes, as lines that are each a Change", "cursor", "application/x-ndjson"),
}


def _record(*required: str, **properties: Json) -> Json:
    return {"type": "object", "required": list(required), "properties": properties}


def _ref(name: str) -> Json:
    return {"$ref": f"#/components/schemas/{name}"}


_NUMBER: Json = {"type": "number"}
_BASE64: Json = {"type": "string", "format": "byte"}
_OPTIONAL_TEXT: Json = {"type": "string", "nullable": True}
_STRING_OR_BYTES: Json = {"oneOf": [_TEXT, _record("base64", base64=_BASE64)]}

# By path and method: what it does, its parameters besides `pod`, its body and its answer.
_COMMAND_OPERATIONS: dict[tuple[str, str], tuple[str, str, str, str]] = {
    ("", "get"): ("List commands", "", "", "Commands"),
    ("/{id}", "put"): (
        "Start a command, unless the id has been used",
        "workspace stdout stderr",
        "Start",
        _LINES,
    ),
    ("/{id}", "get"): (
        "Read a command's output and status",
        "workspace stdout stderr wait attached",
        "",
        _LINES,
    ),
    ("/{id}", "delete"): ("Kill a command and its descendants", "", "", "Command"),
    ("/{id}/input", "put"): ("Add to a command's input", "offset end", "*/*", "Accepted"),
    ("/{id}/exit", "put"): ("Report how a Kubernetes exec ended", "workspace", "ExecExit", "Empty"),
}

_SCHEMAS = {
    "Entry": _record(
        *("path", "type", "size", "mode", "uid", "gid", "mtimeNs", "etag"),
        path=_TEXT,
        pathBase64=_TEXT,
        type=_TEXT | {"enum": ["file", "directory", "symlink", "other"]},
        size=_COUNT,
        mode=_TEXT,
        uid=_COUNT,
        gid=_COUNT,
        mtimeNs=_PARAMETERS["mtimeNs"][0],
        etag=_TEXT,
        target=_TEXT,
        targetBase64=_TEXT,
    ),
    "Listing": _record("items", items={"type": "array", "items": _ref("Entry")}, **{"continue": _TEXT}),
    "Unpacked": _record("files", "bytes", files=_COUNT, bytes=_COUNT),
    "Upload": _record("offset", offset=_COUNT, entry=_ref("Entry")),
    "Change": _record(
        "type",
        type=_TEXT | {"enum": ["changed", "deleted", "bookmark"]},
        path=_TEXT,
        pathBase64=_TEXT,
        cursor=_TEXT,
    ),
    "Status": _record("kind", "status", kind=_TEXT, status=_TEXT, code=_COUNT, reason=_TEXT, message=_TEXT),
    "Start": _record(
        "args",
        args={"type": "array", "items": _STRING_OR_BYTES},
        shell=_FLAG,
        cwd=_STRING_OR_BYTES,
        env={"type": "object", "additionalProperties": _STRING_OR_BYTES},
        timeLimit=_NUMBER,
        detach=_FLAG,
        input=_BASE64,
        inputOpen=_FLAG,
        mark=_FLAG,
        label=_TEXT,
    ),
    "Command": _record(
        *("kind", "id", "workspace", "user"),
        **dict.fromkeys(("kind", "id", "workspace", "user", "label"), _TEXT),
        **dict.fromkeys(("argsCut", "shell", "detached", "denialsCut"), _FLAG),
        args={"type": "array", "items": _TEXT},
        cwd=_OPTIONAL_TEXT,
        started=_NUMBER,
        ending=_OPTIONAL_TEXT | {"enum": [*typing.get_args(commands.Ending), None]},
        exitCode=_COUNT | {"nullable": True},
        duration=_NUMBER | {"nullable": True},
        denials={"type": "array", "items": _ref("Denial")},
        stdoutBytes=_COUNT,
        stderrBytes=_COUNT,
        mark=_ref("Mark"),
        unchanged=_FLAG,
    ),
    "Usage": _record(
        *("sandboxes", "owners", "storage"),
        sandboxes={"type": "array", "items": _ref("Use")},
        owners={"type": "array", "items": _ref("Use")},
        storage=_COUNT,
        storageLimit=_COUNT | {"nullable": True},
        unmeasured={"type": "array", "items": _TEXT},
    ),
    "Use": _record(
        "owner",
        **dict.fromkeys(("name", "owner"), _TEXT),
        **dict.fromkeys(("sandboxes", "checkpoint", "checkpoints", "drives"), _COUNT),
        running={"oneOf": [_FLAG, _COUNT]},
        cpu=_NUMBER | {"nullable": True},
        memory=_COUNT | {"nullable": True},
        lastActivity=_OPTIONAL_TEXT,
    ),
    "Denial": _record(
        *("path", "operation"),
        path=_TEXT,
        operation=_TEXT,
        **dict.fromkeys(("rule", "access", "layer", "reason"), _OPTIONAL_TEXT),
    ),
    "Output": _record(
        "kind", "stream", "offset", "data", kind=_TEXT, stream=_TEXT, offset=_COUNT, data=_BASE64
    ),
    "Cut": _record(
        "kind", "stream", "offset", "reason", kind=_TEXT, stream=_TEXT, offset=_COUNT, reason=_TEXT
    ),
    "CommandEvent": {"anyOf": [_ref("Output"), _ref("Cut"), _ref("Command")]},
    "Commands": _record("items", items={"type": "array", "items": _ref("Command")}),
    "Accepted": _record("offset", "closed", offset=_COUNT, closed=_FLAG),
    "ExecExit": _record("exitCode", "duration", exitCode=_COUNT | {"nullable": True}, duration=_NUMBER),
    "Empty": {"type": "object"},
    "Named": _record("metadata", metadata=_record("name", name=_TEXT, creationTimestamp=_TEXT)),
    "Secrets": _record("items", items={"type": "array", "items": _ref("Named")}),
    "Agents": _record(
        "items",
        store=_TEXT | {"nullable": True},
        items={
            "type": "array",
            "items": _record(
                "node",
                node=_TEXT,
                connected=_FLAG,
                storeFault=_TEXT | {"nullable": True},
                pods=_COUNT,
                keeper=_FLAG,
            ),
        },
    ),
}


def document() -> Json:
    named = [
        {"name": each, "in": "path", "required": True, "schema": _TEXT} for each in ("namespace", "name")
    ]
    value = {"application/json": {"schema": _record("value", value=_TEXT | {"format": "byte"})}}
    scope = {"name": "scope", "in": "query", "required": True, "schema": _TEXT | {"enum": list(ORG_SCOPES)}}
    paths: dict[str, Json] = {
        f"/namespaces/{{namespace}}/drives/{{name}}/{operation}": {"parameters": named}
        | {method.lower(): _file_operation(operation, method) for method in methods}
        for operation, methods in files.OPERATIONS.items()
    }
    for path, method in _COMMAND_OPERATIONS:
        with_id = [*named, named[0] | {"name": "id"}] if path else named
        whole = f"/namespaces/{{namespace}}/sandboxes/{{name}}/{commands.SUBRESOURCE}{path}"
        paths.setdefault(whole, {"parameters": with_id})[method] = _command_operation(path, method)
    paths |= {path: {"parameters": named} | item for path, item in change_openapi.paths().items()}
    drive_log = {"operationId": "readDriveAudit", "description": "A Drive's file calls, edits and merges."}
    paths |= {
        "/namespaces/{namespace}/drives/{name}/audit": {
            "parameters": named,
            "get": typing.cast(Json, audit.OPENAPI_PATH_ITEM["get"]) | drive_log,
        },
        "/namespaces/{namespace}/sandboxes/{name}/audit": {"parameters": named} | audit.OPENAPI_PATH_ITEM,
        "/namespaces/{namespace}/privatesecrets": {
            "parameters": named[:1],
            "get": _operation("List the caller's private secrets, without their values", "Secrets"),
        },
        "/namespaces/{namespace}/privatesecrets/{name}": {
            "parameters": named,
            "put": _operation("Set a private secret", "Named") | {"requestBody": {"content": value}},
            "delete": _operation("Delete a private secret", "Named"),
        },
        "/namespaces/{namespace}/orgsecrets": {
            "parameters": named[:1],
            "get": _operation("List the organisation's secrets, without their values", "Secrets"),
        },
        "/namespaces/{namespace}/orgsecrets/{name}": {
            "parameters": [*named, scope],
            "put": _operation("Set one of the organisation's secrets", "Named")
            | {"requestBody": {"content": value}},
            "delete": _operation("Delete one of the organisation's secrets", "Named"),
        },
        "/namespaces/{namespace}/sandboxes/{name}/wake": {
            "parameters": named,
            "post": _operation("Resume a Sandbox that was paused for being idle", "Empty"),
        },
        "/namespaces/{namespace}/usage": {
            "parameters": named[:1],
            "get": _operation("What each Sandbox and owner uses", "Usage"),
        },
        "/agents": {"get": _operation("List the agents, and whether each reaches the store", "Agents")},
    }
    return {
        "openapi": "3.0.3",
        "info": {"title": "Sandgate data API", "version": names.VERSION},
        "servers": [{"url": f"/apis/{names.DATA_API_VERSION}"}],
        "paths": paths,
        "components": {"schemas": _SCHEMAS | change_openapi.SCHEMAS},
    }


def _operation(summary: str, answer: str, *, line: str | None = None) -> Json:
    """`answer` is a schema's name or a media type. `line` names the schema of each line of the latter."""

    def described(description: str, what: str) -> Json:
        content = (
            {what: {"schema": _ref(line) if line else _BYTES}}
            if "/" in what
            else {"application/json": {"schema": _ref(what)}}
        )
        return {"description": description, "content": content}

    return {
        "summary": summary,
        "responses": {"2XX": described("Done.", answer), "default": described("Why not.", "Status")},
    }


def _command_operation(path: str, method: str) -> Json:
    summary, own, body, answer = _COMMAND_OPERATIONS[path, method]
    kinds = (command_query.TEXTS, _TEXT), (command_query.COUNTS, _COUNT), (command_query.FLAGS, _FLAG)
    parameters = [
        {"name": name, "in": "query", "schema": schema, "description": meaning}
        for meanings, schema in kinds
        for name, meaning in meanings.items()
        if name in ("pod", *own.split())
    ]
    operation = _operation(summary, answer, line="CommandEvent") | {"parameters": parameters}
    content = {body: {"schema": _BYTES}} if "/" in body else {"application/json": {"schema": _ref(body)}}
    return operation | ({"requestBody": {"content": content}} if body else {})


def _file_operation(operation: str, method: str) -> Json:
    summary, own, answer = _OPERATIONS[operation, method]
    parameters = [
        {"name": name, "in": "query", "required": name in _REQUIRED}
        | dict(zip(("schema", "description"), _PARAMETERS[name], strict=True))
        for name in ("path", "labels", *own.split())
    ]
    body: Json = {"requestBody": {"content": {"*/*": {"schema": _BYTES}}}} if method == "PUT" else {}
    return (
        _operation(summary, answer)
        | {"operationId": method.lower() + operation.title(), "parameters": parameters}
        | body
    )
