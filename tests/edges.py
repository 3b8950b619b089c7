"""Manifests at the edges of each field's range: a full one of each kind, with one or more fields changed."""

import copy
import random

from cluster.support import manifest, rules

from sandgate import crds

SCHEMAS = {kind.__name__: crds.schema(kind)["properties"]["spec"] for kind in crds.KINDS}
_ENV = [{"name": "A", "value": "a"}]
_ACLS = [
    {"path": "/workspace/a", "access": "hidden", "except": ["/workspace/a/b"]},
    *rules(rw="/workspace/**"),
]
_HOST = {
    "name": "api.example.test",
    "ports": [443],
    "private": False,
    "requests": [{"methods": ["GET"], "path": "/v1/**"}],
    "credential": {"secret": "key", "key": "value", "header": "X-Key", "format": "{}"},
}
_WORKSPACE = {
    "name": "dev",
    "image": "sandgate-workspace:0.1.0",
    "command": ["sleep", "inf"],
    "env": _ENV,
    "resources": {"requests": {"cpu": "1m"}, "limits": {"memory": "1Gi"}},
    "runAsUser": 1000,
    "readOnlyRoot": False,
    "ports": [{"containerPort": 80, "name": "web", "protocol": "TCP"}],
    "system": {"files": [{"path": "/tmp/f", "content": "x", "mode": "0644"}]},
    "restriction": {"lifetime": "STARTUP"},
    "lockdown": {
        "accessibleSecrets": ["a-*"],
        "allowIdentityToken": False,
        "egress": {"hosts": [_HOST], "cidrs": ["10.0.0.0/8"], "ports": [443]},
    },
}
_SPREAD = {"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}
_POD = {
    "nodeSelector": {"kubernetes.io/os": "linux"},
    "affinity": {},
    "hostUsers": True,
    "labels": {"team": "a"},
    "annotations": {"note": "a"},
    "tolerations": [{"key": "k", "operator": "Exists"}],
    "topologySpreadConstraints": [_SPREAD],
    "imagePullSecrets": [{"name": "pull"}],
    "terminationGracePeriodSeconds": 2,
}
_MOUNT = {"name": "w", "mountPath": "/workspace", "readOnly": False, "acls": _ACLS, "workspaces": ["dev"]}
_RESTORE = {"snapshot": "x", "token": "1"}
# Some fields exclude each other, so a kind can need several.
FULL = [
    (
        "SandboxTemplate",
        {
            "workspaces": [_WORKSPACE],
            "volumeMounts": [_MOUNT],
            "pod": _POD,
            "pool": {"minIdle": 0},
            "writeCache": True,
        },
    ),
    ("SandboxTemplate", {"pod": {"runtimeClassName": "x", "priorityClassName": "x"}}),
    (
        "Sandbox",
        {
            "template": "t",
            "mounts": [{"drive": "d", "mountPoint": "/workspace", "draft": False, "acls": _ACLS}],
            "egress": {"hosts": ["api.example.test"]},
            "env": _ENV,
            "audit": "All",
            "access": {"mode": "Collaborated", "users": ["bob"], "groups": ["ops"], "secrets": ["key"]},
            "owner": "alice",
            "paused": False,
            "expiry": {"pauseWhenIdle": "1h", "pauseAfter": "1h", "deleteAfter": "2h"},
        },
    ),
    ("Sandbox", {"template": "t", "source": {"snapshot": "x"}}),
    ("Sandbox", {"template": "t", "source": {"sandbox": "x"}}),
    ("Sandbox", {"template": "t", "restore": _RESTORE}),
    ("Sandbox", {"template": "t", "upgrade": {"token": "1"}}),
    (
        "Drive",
        {
            "accessMode": "RWO",
            "quota": "1Gi",
            "durability": "Node",
            "failoverAfter": "5m",
            "restore": _RESTORE,
            "permissions": [{"labels": {"team": "a"}, "mode": "read", "path": "/a"}],
            "owner": "alice",
        },
    ),
    ("Drive", {"source": {"snapshot": "x"}}),
    ("Drive", {"source": {"drive": "x"}}),
    ("Drive", {"source": {"deleted": "x", "deletion": 1}}),
    ("DriveSnapshot", {"drive": "d", "expiry": {"deleteAfter": "1h"}}),
    (
        "DriveMerge",
        {
            "from": "x",
            "into": "d",
            "only": ["/a/**"],
            "exclude": ["/a/b"],
            "prefer": "from",
            "labels": {"team": "a"},
            "expect": "0" * 32,
        },
    ),
    ("SandboxSnapshot", {"sandbox": "s", "expiry": {"deleteAfter": "1h"}}),
    (
        "SandboxPolicy",
        {
            "defaultAccessMode": "Shared",
            "protectedLabels": ["team"],
            "allowedTemplates": ["t*"],
            "management": "Owner",
            "limits": {"sandboxesPerOwner": 1, "runningPerOwner": 1, "storage": "2Gi"},
        },
    ),
    (
        "SandboxPolicy",
        {
            "management": "Anyone",
            "defaults": {
                "expiry": {"pauseWhenIdle": "1h", "pauseAfter": "1h", "deleteAfter": "2h"},
                "driveQuota": "1Gi",
                "snapshotExpiry": {"deleteAfter": "1h"},
            },
        },
    ),
]
_TEXTS = [
    *("", " ", "\0", "\n", "é" * 200, "'$(x)\"", "/", "0"),
    *("a" * length for length in (1, 63, 64, 128, 129, 253, 254, 1024, 1025, 131_069, 131_070)),
    *("/" + "a" * 255, "/" + "a" * 256, "/a" * 512, "/workspace" + "/a" * 507),
    *("0s", "1s", "3000000d", "9999999d9999999h9999999m9999999s"),
    *("7Ei", "8Ei", "0.000000001", "0777", "0.0.0.0/0", "::/0"),
]
_NUMBERS = -1, 0, 1, 2**31 - 1, 2**31, 2**63 - 1


def fields(value, schema, path=()):
    """The path, value and schema of each part of a spec."""
    if path:
        yield path, value, schema
    if isinstance(value, list):
        yield from fields(value[0], schema["items"], (*path, 0))
    elif isinstance(value, dict):
        for key, each in value.items():
            if inner := schema.get("properties", {}).get(key) or schema.get("additionalProperties"):
                yield from fields(each, inner, (*path, key))


def _numbered(value, number):
    """Lists refuse repeats, which would hide their limit."""
    if isinstance(value, dict):
        unique = "name", "path", "mountPath", "mountPoint", "drive", "containerPort"
        return {key: _numbered(each, number) if key in unique else each for key, each in value.items()}
    return value + number if isinstance(value, int) else value.replace("**", "f") + str(number)


def _edges(value, schema):
    if isinstance(value, list):
        most = schema.get("maxItems", 1024)
        return [
            [],
            *([value[0], *(_numbered(value[0], n) for n in range(1, size))] for size in (most, most + 1)),
        ]
    if isinstance(value, dict):
        return [{}, *([{f"k{n}": "1" for n in range(1025)}] if "properties" not in schema else [])]
    if isinstance(value, bool):
        return [not value]
    if "enum" in schema:
        return [*schema["enum"], "other"]
    bounds = [schema[key] + step for key in ("minimum", "maximum") if key in schema for step in (-1, 0, 1)]
    return {"integer": [*bounds, *_NUMBERS], "string": _TEXTS}.get(schema.get("type"), [*_NUMBERS, *_TEXTS])


def _changed(spec, path, value):
    spec = inner = copy.deepcopy(spec)
    for part in path[:-1]:
        inner = inner[part]
    inner[path[-1]] = value
    return spec


def _manifest(kind, spec):
    return manifest(kind, "default" if kind == "SandboxPolicy" else "edge", spec)


def single():
    """Each edge of each field by itself, with that field's path."""
    for kind, spec in FULL:
        for path, value, schema in fields(spec, SCHEMAS[kind]):
            for edge in _edges(value, schema):
                yield _manifest(kind, _changed(spec, path, edge)), path


def combined(seed, count, *, accepts):
    """Up to four edges at once. All but the last are ones that `accepts` lets through."""
    chance = random.Random(seed)
    sizes = [len(list(fields(spec, SCHEMAS[kind]))) for kind, spec in FULL]
    for kind, spec in chance.choices(FULL, sizes, k=count):
        leaves = [each for each in fields(spec, SCHEMAS[kind]) if not isinstance(each[1], list | dict)]
        *first, last = chance.sample(leaves, min(len(leaves), chance.randint(1, 4)))
        for path, value, schema in first:
            options = (_changed(spec, path, edge) for edge in chance.choices(_edges(value, schema), k=8))
            spec = next((each for each in options if accepts(_manifest(kind, each))), spec)
        path, value, schema = chance.choice([last, last, chance.choice(list(fields(spec, SCHEMAS[kind])))])
        yield _manifest(kind, _changed(spec, path, chance.choice(_edges(value, schema)))), path
