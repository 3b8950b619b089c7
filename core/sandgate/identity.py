"""A Sandbox's identity: the labels that Drive permissions match, and its token's claims."""

from collections.abc import Mapping
from typing import Any

from sandgate import names

TOKEN_PATH = "identity/token"
TOKEN_ALGORITHM = "ES256"
TOKEN_LIFETIME = 900
# Renewing early leaves the holder ten minutes to ride out an outage of the operator.
RENEW_WHEN_LEFT = 600

SYSTEM_KEYS = tuple(names.PREFIX + key for key in ("namespace", "type", "name", "template", "owner"))


def labels(
    frozen: Mapping[str, str], *, namespace: str, name: str, template: str, owner: str
) -> dict[str, str]:
    return {**frozen, **dict(zip(SYSTEM_KEYS, (namespace, "sandbox", name, template, owner), strict=True))}


def claims(
    identity: Mapping[str, str], *, issuer: str, sandbox_uid: str, pod_uid: str, now: int
) -> dict[str, Any]:
    return {
        "iss": issuer,
        "sub": f"sandbox:{identity[names.PREFIX + 'namespace']}:{identity[names.PREFIX + 'name']}",
        "aud": "sandgate",
        "iat": now,
        "exp": now + TOKEN_LIFETIME,
        "sandbox_uid": sandbox_uid,
        "pod_uid": pod_uid,
        "labels": dict(identity),
    }
