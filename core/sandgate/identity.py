"""A Sandbox's identity: the labels that Drive permissions match, and its token's claims."""

from collections.abc import Mapping
from typing import Any

from sandgate import names

TOKEN_PATH = "identity/token"
TOKEN_ALGORITHM = "ES256"

SYSTEM_KEYS = tuple(names.PREFIX + key for key in ("namespace", "type", "name", "template", "owner"))


def labels(
    frozen: Mapping[str, str], *, namespace: str, name: str, template: str, owner: str
) -> dict[str, str]:
    return {**frozen, **dict(zip(SYSTEM_KEYS, (namespace, "sandbox", name, template, owner), strict=True))}


def claims(
    identity: Mapping[str, str], *, issuer: str, sandbox_uid: str, pod_uid: str, now: int, lifetime: int
) -> dict[str, Any]:
    return {
        "iss": issuer,
        "sub": f"sandbox:{identity[names.PREFIX + 'namespace']}:{identity[names.PREFIX + 'name']}",
        "aud": "sandgate",
        "iat": now,
        "exp": now + lifetime,
        "sandbox_uid": sandbox_uid,
        "pod_uid": pod_uid,
        "labels": dict(identity),
    }


def renewal_time(expires: int, *, lifetime: int) -> float:
    """Early, so that a holder has two thirds of the lifetime to ride out an outage of the operator."""
    return expires - lifetime * 2 / 3
