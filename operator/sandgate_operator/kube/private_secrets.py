"""How a private secret is stored: as a Secret in the operator's namespace, out of any admin's reach."""

import base64
import hashlib
import json

from sandgate import names
from sandgate.models.base import Json

HOLDER_LABEL = f"{names.PREFIX}holder"
_ABOUT = f"{names.PREFIX}private"
_VERSION = 1


def holder(namespace: str, user: str) -> str:
    return _digest(namespace, user)


def stored_name(namespace: str, user: str, name: str) -> str:
    return f"private-{_digest(namespace, user, name)}"


def manifest(home: str, namespace: Json, user: str, name: str, value: bytes) -> Json:
    where = {key: namespace["metadata"][key] for key in ("name", "uid")}
    about = {"version": _VERSION, "namespace": where["name"], "user": user, "name": name}
    meta = {
        "namespace": home,
        "name": stored_name(where["name"], user, name),
        "labels": {names.SECRET_LABEL: "private", HOLDER_LABEL: holder(where["name"], user)},
        "annotations": {_ABOUT: json.dumps(about)},
        # So that it goes when the organisation does.
        "ownerReferences": [{"apiVersion": "v1", "kind": "Namespace"} | where],
    }
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": meta,
        "data": {"value": base64.b64encode(value).decode()},
    }


def about(item: Json) -> Json | None:
    """Its namespace, user and name, if it is a private secret of a version that this release knows."""
    try:
        found: Json = json.loads(item["metadata"]["annotations"][_ABOUT])
        named = item["metadata"]["name"] == stored_name(found["namespace"], found["user"], found["name"])
        return found if named and found["version"] == _VERSION else None
    except (KeyError, ValueError, TypeError):
        return None


def tags(item: Json) -> list[str]:
    """An organisation's Secrets are found by scope, and private ones by whose they are."""
    found = about(item)
    return [
        holder(found["namespace"], found["user"])
        if found
        else item["metadata"].get("labels", {}).get(names.SECRET_LABEL, "")
    ]


def _digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:40]
