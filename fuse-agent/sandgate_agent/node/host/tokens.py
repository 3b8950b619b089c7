"""The agent's own check of the identity that an Assignment carries."""

import dataclasses
import json

from joserfc import errors, jwk, jwt

from sandgate import assignment, identity, names

# The seconds by which a node's clock may differ from the operator's.
_LEEWAY_SECONDS = 300


class Untrusted(Exception):
    """The token does not show that this pod is this Sandbox's."""


@dataclasses.dataclass(frozen=True)
class Verified:
    """What a valid token says. It is saved in the pod state, so the names of its fields are a format."""

    labels: dict[str, str]
    expires: int


def verify(assigned: assignment.Assignment, *, jwks: bytes, now: float) -> Verified:
    try:
        keys = jwk.KeySet.import_key_set(json.loads(jwks))
        claims = jwt.decode(assigned.token, keys, algorithms=[identity.TOKEN_ALGORITHM]).claims
    except (errors.JoseError, ValueError) as error:
        raise Untrusted(f"the identity token is not the operator's: {error!r}") from error
    if claims["exp"] + _LEEWAY_SECONDS < now:
        raise Untrusted("the identity token has expired; check the node's clock")
    terms, labels = assigned.terms, claims["labels"]
    signed = claims["pod_uid"], claims["sandbox_uid"], labels[f"{names.PREFIX}namespace"]
    if signed != (terms.pod_uid, terms.required_claim.sandbox_uid, terms.namespace):
        raise Untrusted("the identity token is another pod's")
    return Verified(labels, claims["exp"])
