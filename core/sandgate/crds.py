"""CustomResourceDefinitions, derived from the models."""

from sandgate import names
from sandgate.models.base import Json, Resource
from sandgate.models.drive import Drive
from sandgate.models.merge import DriveMerge
from sandgate.models.policy import SandboxPolicy
from sandgate.models.sandbox import Sandbox
from sandgate.models.snapshot import DriveSnapshot, SandboxSnapshot
from sandgate.models.template import SandboxTemplate

KINDS: tuple[type[Resource], ...] = (
    SandboxTemplate,
    Drive,
    DriveSnapshot,
    DriveMerge,
    Sandbox,
    SandboxSnapshot,
    SandboxPolicy,
)

_KEPT = ("type", "enum", "required", "default", "nullable", "minimum", "maximum")
_LIMITS = ("minItems", "maxItems", "minLength", "maxLength", "minProperties")
_READY = '.status.conditions[?(@.type=="Ready")]'

# Name, type, JSON path, and whether only `-o wide` shows it.
_COLUMNS: dict[type[Resource], list[tuple[str, str, str, bool]]] = {
    SandboxTemplate: [
        ("Sandboxes", "integer", ".status.sandboxes", False),
        ("Idle", "integer", ".status.idle", False),
        ("Paths", "string", ".spec.volumeMounts[*].mountPath", True),
    ],
    Drive: [
        ("Mode", "string", ".spec.accessMode", False),
        ("Writer", "string", ".status.writer.sandbox", False),
        ("Waiters", "integer", ".status.waiters", False),
        ("Quota", "string", ".spec.quota", False),
        ("Used", "integer", ".status.usedBytes", True),
        ("Owner", "string", ".spec.owner", True),
        ("Source", "string", ".status.draft.source", True),
    ],
    SandboxPolicy: [("Default", "string", ".spec.defaultAccessMode", False)],
    DriveSnapshot: [
        ("Drive", "string", ".spec.drive", False),
        ("Used", "integer", ".status.usedBytes", False),
        ("Taken", "date", ".status.takenAt", False),
    ],
    DriveMerge: [
        ("From", "string", ".spec.from", False),
        ("Into", "string", ".spec.into", False),
        ("Changes", "integer", ".status.changes", False),
        ("Snapshot", "string", ".status.snapshot", True),
    ],
    SandboxSnapshot: [
        ("Sandbox", "string", ".spec.sandbox", False),
        ("Size", "integer", ".status.bytes", False),
        ("Taken", "date", ".status.takenAt", False),
        ("Template", "string", ".status.template", True),
    ],
    Sandbox: [
        ("Template", "string", ".spec.template", False),
        ("Access", "string", ".spec.access.mode", False),
        ("Pod", "string", ".status.podName", False),
        ("Owner", "string", ".spec.owner", False),
        ("Node", "string", ".status.nodeName", True),
        ("Active", "date", ".status.lastActivity", True),
    ],
}

# A second line of defence: these hold even if the webhooks are removed.
_FIXED: dict[type[Resource], tuple[str, ...]] = {
    Sandbox: ("template", "owner"),
    DriveSnapshot: ("drive",),
    DriveMerge: ("from", "into"),
    SandboxSnapshot: ("sandbox",),
}
# The operator gives a fork its source's template, if that source came later.
_UNLESS = {"template": f" || (has(oldSelf.source) && oldSelf.template == '{names.DEFAULT_TEMPLATE}')"}


def definition(kind: type[Resource]) -> Json:
    name = kind.__name__
    columns = [
        ("Ready", "string", f"{_READY}.status", False),
        ("Reason", "string", f"{_READY}.reason", False),
        *_COLUMNS[kind],
        ("Age", "date", ".metadata.creationTimestamp", False),
        ("Message", "string", f"{_READY}.message", True),
    ]
    version = {
        "name": names.VERSION,
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [
            # The API server drops a priority of 0, which would then always show as a difference.
            {"name": title, "type": type_, "jsonPath": path} | ({"priority": 1} if wide else {})
            for title, type_, path, wide in columns
        ],
        "schema": {"openAPIV3Schema": schema(kind)},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {
            "name": f"{kind.plural}.{names.GROUP}",
            "annotations": {"helm.sh/resource-policy": "keep"},
        },
        "spec": {
            "group": names.GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": name,
                "listKind": f"{name}List",
                "singular": name.lower(),
                "plural": kind.plural,
                "shortNames": [kind.short_name],
                "categories": ["sandgate"],
            },
            "versions": [version],
        },
    }


def schema(kind: type[Resource]) -> Json:
    source = kind.model_json_schema()
    spec, status = (_structural(source["properties"][part], source["$defs"]) for part in ("spec", "status"))
    if kind in _FIXED:
        spec["x-kubernetes-validations"] = [
            {
                "rule": f"!has(oldSelf.{field}) || (has(self.{field}) && self.{field} == oldSelf.{field})"
                + _UNLESS.get(field, ""),
                "fieldPath": f".{field}",
                "message": f"cannot change; create another {kind.__name__}",
            }
            for field in _FIXED[kind]
        ]
    status["properties"]["conditions"] |= {
        "x-kubernetes-list-type": "map",
        "x-kubernetes-list-map-keys": ["type"],
    }
    return {
        "description": source["description"],
        "type": "object",
        "x-kubernetes-preserve-unknown-fields": True,
        "properties": {
            "apiVersion": {"type": "string"},
            "kind": {"type": "string"},
            "metadata": {"type": "object"},
            "spec": spec if "required" in spec else spec | {"default": {}},
            "status": status | {"default": {"observedGeneration": -1}},
        },
    }


def _structural(node: Json, definitions: Json) -> Json:
    """Rewrite a JSON Schema in the subset that Kubernetes accepts."""
    if "$ref" in node:
        target = definitions[node["$ref"].rpartition("/")[2]]
        return _structural(target | _without(node, "$ref"), definitions)
    choices = [each for each in node.get("anyOf", ()) if each.get("type") != "null"]
    if len(choices) == 1:
        return _structural(choices[0] | _without(node, "anyOf"), definitions)

    result = {key: node[key] for key in (*_KEPT, *_LIMITS) if node.get(key) is not None}
    if "description" in node:
        result = {"description": " ".join(node["description"].split()), **result}
    if choices:
        fractional = any(each["type"] == "number" for each in choices)
        result["x-kubernetes-preserve-unknown-fields" if fractional else "x-kubernetes-int-or-string"] = True
    if "items" in node:
        result["items"] = _structural(node["items"], definitions)
    if "properties" in node:
        result["properties"] = {
            key: _structural(each, definitions) for key, each in node["properties"].items()
        }
    others = node.get("additionalProperties")
    if isinstance(others, dict):
        result["additionalProperties"] = _structural(others, definitions)
    elif others is not None:
        # Pruning comes before admission, which would let a misspelt `acls` pass as "no limits".
        result["x-kubernetes-preserve-unknown-fields"] = True
    return result


def _without(node: Json, key: str) -> Json:
    return {name: value for name, value in node.items() if name != key}
