"""A page of fields for each kind."""

import json
from collections.abc import Iterator

from sandgate import crds, names
from sandgate.models.base import Json, Resource

_GUIDES = {
    "SandboxTemplate": "[Templates](../templates.md)",
    "Drive": "[Drives](../drives.md)",
    "DriveSnapshot": "[Drives](../drives.md#snapshots-forks-and-restores)",
    "DriveMerge": "[Changes](../changes.md#merges)",
    "Sandbox": "[Sandboxes](../sandboxes.md)",
    "SandboxSnapshot": "[Checkpoints](../checkpoints.md#snapshots-restores-and-forks)",
    "SandboxPolicy": "[Policy and usage](../policy.md)",
}


def page(kind: type[Resource]) -> str:
    name, schema = kind.__name__, crds.schema(kind)
    spec, status = (schema["properties"][part] for part in ("spec", "status"))
    lines = [
        f"# {name}",
        "",
        " ".join(schema["description"].split()),
        "",
        f"`apiVersion: {names.API_VERSION}`, short name `{kind.short_name}`. "
        f"{_GUIDES[name]} has examples and says how it behaves.",
        "",
        "## spec",
        "",
        "| Field | Type | Default | Meaning |",
        "|---|---|---|---|",
        *(
            _row(f"`{path}`", _type(node), "required" if required else _default(node), node["description"])
            for path, node, required in _fields(spec)
        ),
        "",
        "## status",
        "",
        "| Field | Type | Meaning |",
        "|---|---|---|",
        *(_row(f"`{path}`", _type(node), node["description"]) for path, node, _ in _fields(status)),
    ]
    return "\n".join(lines) + "\n"


def _fields(parent: Json, prefix: str = "") -> Iterator[tuple[str, Json, bool]]:
    for name, node in parent.get("properties", {}).items():
        yield prefix + name, node, name in parent.get("required", ())
        yield from _fields(node, f"{prefix}{name}.")
        yield from _fields(node.get("items", {}), f"{prefix}{name}[].")
        yield from _fields(node.get("additionalProperties", {}), f"{prefix}{name}.KEY.")


def _type(node: Json) -> str:
    if "enum" in node:
        return ", ".join(f"`{each}`" for each in node["enum"] if each)
    if "items" in node:
        most = f", at most {node['maxItems']}" if "maxItems" in node else ""
        return f"list of {_type(node['items'])}{most}"
    if "additionalProperties" in node:
        return f"map of {_type(node['additionalProperties'])}"
    return str(node.get("type", "string or number"))


def _default(node: Json) -> str:
    value = node.get("default")
    if value in (None, "", [], {}):
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
