"""The data API's OpenAPI document."""

from sandgate import audit, files, names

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
    paths: Json = {
        f"/namespaces/{{namespace}}/drives/{{name}}/{operation}": {"parameters": named}
        | {method.lower(): _file_operation(operation, method) for method in methods}
        for operation, methods in files.OPERATIONS.items()
    }
    paths |= {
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
        "/agents": {"get": _operation("List the agents, and whether each reaches the store", "Agents")},
    }
    return {
        "openapi": "3.0.3",
        "info": {"title": "Sandgate data API", "version": names.VERSION},
        "servers": [{"url": f"/apis/{names.DATA_API_VERSION}"}],
        "paths": paths,
        "components": {"schemas": _SCHEMAS},
    }


def _operation(summary: str, answer: str) -> Json:
    def described(description: str, what: str) -> Json:
        content = {what: {"schema": _BYTES}} if "/" in what else {"application/json": {"schema": _ref(what)}}
        return {"description": description, "content": content}

    return {
        "summary": summary,
        "responses": {"2XX": described("Done.", answer), "default": described("Why not.", "Status")},
    }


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
