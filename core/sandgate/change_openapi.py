"""The routes for diffs, marks, undos and merges, for the data API's OpenAPI document."""

import typing
from typing import Any

from sandgate import changes

Json = dict[str, Any]

_TEXT: Json = {"type": "string"}
_COUNT: Json = {"type": "integer", "minimum": 0}
_FLAG: Json = {"type": "boolean"}
_BYTES: Json = {"type": "string", "format": "byte"}


def _ref(name: str) -> Json:
    return {"$ref": f"#/components/schemas/{name}"}


def _list(items: Json) -> Json:
    return {"type": "array", "items": items}


def _one_of(words: object) -> Json:
    return _TEXT | {"enum": list(typing.get_args(words))}


def _record(required: str, **properties: Json) -> Json:
    return {"type": "object", "properties": properties} | ({"required": required.split()} if required else {})


_NAME = {"path": _TEXT, "pathBase64": _BYTES}
_CHOICE = {
    "id": _TEXT,
    "only": _list(_TEXT),
    "exclude": _list(_TEXT),
    "paths": _list(_ref("Name")),
    "dryRun": _FLAG,
}

SCHEMAS: dict[str, Json] = {
    "Name": _record("path", **_NAME),
    "Version": _record(
        "path type mode uid gid size",
        **_NAME,
        **dict.fromkeys(("mode", "uid", "gid", "size"), _COUNT),
        type=_one_of(changes.FileType),
        content=_BYTES,
    ),
    "FileChange": _record(
        "line kind",
        line=_TEXT | {"enum": ["change"]},
        kind=_one_of(changes.Kind),
        old=_ref("Version"),
        new=_ref("Version"),
        mount=_TEXT,
        contentChanged=_FLAG,
        xattrsChanged=_FLAG,
        omitted=_TEXT | {"enum": ["binary", "large"]},
    ),
    "DiffEnd": _record(
        "line", line=_TEXT | {"enum": ["end"]}, id=_TEXT, since={"type": "number"}, **{"continue": _TEXT}
    ),
    "Mark": _record(
        "id time mounts",
        id=_TEXT,
        name=_TEXT,
        time={"type": "number"},
        user=_TEXT,
        mounts=_list(_TEXT),
        undoes=_TEXT,
    ),
    "MarkRequest": _record("", id=_TEXT, name=_TEXT),
    "UndoRequest": _record("", **_CHOICE, mark=_TEXT),
    "MergeRequest": _record(
        "from", **_CHOICE, **{"from": _TEXT}, prefer=_one_of(changes.Prefer), expect=_TEXT
    ),
    "Outcome": _record(
        "count",
        **dict.fromkeys(("count", "denied"), _COUNT),
        **dict.fromkeys(("left", "conflicts"), _list(_ref("Name"))),
        **dict.fromkeys(("mark", "before", "snapshot"), _TEXT),
        changes=_list(_ref("FileChange")),
    ),
}

_PARAMETERS: dict[str, tuple[Json, str]] = {
    "since": (_TEXT, "For a Sandbox, a mark. Otherwise a Drive, or `snapshot/NAME`."),
    "only": (_list(_TEXT), "A glob of the paths to take."),
    "exclude": (_list(_TEXT), "A glob of the paths to leave out."),
    "contents": (_FLAG, "Also send the text of each changed file."),
    "continue": (_TEXT, "From the last line of the previous answer."),
    "labels": (_TEXT, "As for the file API."),
    "uid": (_TEXT, "Refuse if the Sandbox of this name is another by now."),
}
_DIFF = "since only exclude contents continue"


def paths() -> dict[str, Json]:
    lines = {"application/x-ndjson": {"schema": {"oneOf": [_ref("FileChange"), _ref("DiffEnd")]}}}
    sandbox, drive = "/namespaces/{namespace}/sandboxes/{name}", "/namespaces/{namespace}/drives/{name}"
    return {
        f"{sandbox}/changes": {"get": _operation("What has changed on its Drives", f"{_DIFF} uid", lines)},
        f"{sandbox}/marks": {
            "get": _operation("List the marks", "uid", _json(_list(_ref("Mark")))),
            "post": _operation("Take a mark", "uid", _json(_ref("Mark")), "MarkRequest"),
        },
        f"{sandbox}/undo": {
            "post": _operation("Go back to a mark", "uid", _json(_ref("Outcome")), "UndoRequest")
        },
        f"{drive}/diff": {"get": _operation("What has changed on a Drive", f"{_DIFF} labels", lines)},
        f"{drive}/merge": {
            "post": _operation(
                "Merge a draft or a fork into it", "labels", _json(_ref("Outcome")), "MergeRequest"
            )
        },
        "/namespaces/{namespace}/drivesnapshots/{name}/diff": {
            "get": _operation("What had changed by a snapshot", f"{_DIFF} labels", lines)
        },
    }


def _json(schema: Json) -> Json:
    return {"application/json": {"schema": schema}}


def _operation(summary: str, parameters: str, answer: Json, body: str | None = None) -> Json:
    return {
        "summary": summary,
        "parameters": [
            {"name": name, "in": "query", "schema": _PARAMETERS[name][0], "description": _PARAMETERS[name][1]}
            for name in parameters.split()
        ],
        "responses": {
            "200": {"description": "Done.", "content": answer},
            "default": {"description": "Why not.", "content": _json(_ref("Status"))},
        },
        **({"requestBody": {"content": _json(_ref(body))}} if body else {}),
    }
