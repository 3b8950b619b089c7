"""JSON Schemas for editors. Unlike the CRDs, which leave that to admission, they refuse unknown fields."""

from sandgate import crds, names
from sandgate.models.base import Json, Resource
from sandgate.models.sandbox import Sandbox

_DRAFT = {"$schema": "http://json-schema.org/draft-07/schema#"}
_TEXTS = {"type": "object", "additionalProperties": {"type": "string"}}
_METADATA = {
    "type": "object",
    "properties": {
        "name": {"type": "string"},
        "namespace": {"type": "string"},
        "labels": _TEXTS,
        "annotations": _TEXTS,
    },
}


def schemas() -> dict[str, Json]:
    """By file name. Those of the kinds are named as kubeconform looks for them."""
    kinds = {kind: f"{kind.__name__.lower()}_{names.VERSION}.json" for kind in crds.KINDS}
    files = {name: _of_kind(kind) for kind, name in kinds.items()}
    files["sandgate.json"] = {
        "description": "Any of Sandgate's kinds. Other manifests pass.",
        "allOf": [
            {"if": {"properties": _type_of(kind), "required": ["apiVersion", "kind"]}, "then": {"$ref": name}}
            for kind, name in kinds.items()
        ],
    }
    mounts = files[kinds[Sandbox]]["properties"]["spec"]["properties"]["mounts"]
    files["acls.json"] = mounts["items"]["properties"]["acls"]
    return {name: _DRAFT | schema for name, schema in files.items()}


def _type_of(kind: type[Resource]) -> Json:
    return {"apiVersion": {"const": names.API_VERSION}, "kind": {"const": kind.__name__}}


def _of_kind(kind: type[Resource]) -> Json:
    schema = _closed(crds.schema(kind))
    schema["properties"] |= _type_of(kind) | {"metadata": _METADATA, "status": {"type": "object"}}
    needs_spec = "required" in schema["properties"]["spec"]
    return schema | {"required": ["apiVersion", "kind", "metadata", *(["spec"] if needs_spec else [])]}


def _closed(node: Json) -> Json:
    result = {key: value for key, value in node.items() if key != "nullable" and not key.startswith("x-")}
    if "type" not in node:
        result["type"] = ["string", "integer" if node.get("x-kubernetes-int-or-string") else "number"]
    for key in {"items", "additionalProperties"} & node.keys():
        result[key] = _closed(node[key])
    if "properties" in node:
        result["properties"] = {name: _closed(each) for name, each in node["properties"].items()}
        result["additionalProperties"] = False
    return result
