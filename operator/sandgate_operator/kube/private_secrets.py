"""How a private secret is stored: as a Secret in the operator's namespace, where no admin can read it."""

import base64
import hashlib
import json

from sandgate import names
from sandgate.models.base import Json

OWNER_LABEL = f"{names.PREFIX}holder"
_DESCRIPTION_ANNOTATION = f"{names.PREFIX}private"
_VERSION = 1


def owner_digest(namespace: str, user: str) -> str:
    return _digest(namespace, user)


def stored_name(namespace: str, user: str, name: str) -> str:
    return f"private-{_digest(namespace, user, name)}"


def manifest(own_namespace: str, namespace: Json, user: str, name: str, value: bytes) -> Json:
    where = {key: namespace["metadata"][key] for key in ("name", "uid")}
    description = {"version": _VERSION, "namespace": where["name"], "user": user, "name": name}
    meta = {
        "namespace": own_namespace,
        "name": stored_name(where["name"], user, name),
        "labels": {names.SECRET_LABEL: "private", OWNER_LABEL: owner_digest(where["name"], user)},
        "annotations": {_DESCRIPTION_ANNOTATION: json.dumps(description)},
        # Kubernetes then deletes the secret along with the namespace that it is for.
        "ownerReferences": [{"apiVersion": "v1", "kind": "Namespace"} | where],
    }
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": meta,
        "data": {"value": base64.b64encode(value).decode()},
    }


def describe(item: Json) -> Json | None:
    """The namespace, user and name of a private secret. None for another Secret, or an unknown version."""
    try:
        found: Json = json.loads(item["metadata"]["annotations"][_DESCRIPTION_ANNOTATION])
        named = item["metadata"]["name"] == stored_name(found["namespace"], found["user"], found["name"])
        return found if named and found["version"] == _VERSION else None
    except (KeyError, ValueError, TypeError):
        return None


def tags(item: Json) -> list[str]:
    """The cache finds a namespace's own Secrets by their scope, and private ones by their owner."""
    found = describe(item)
    return [
        owner_digest(found["namespace"], found["user"])
        if found
        else item["metadata"].get("labels", {}).get(names.SECRET_LABEL, "")
    ]


def _digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:40]
