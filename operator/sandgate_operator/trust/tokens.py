"""Signing identity tokens, and the seals by which the operator recognises its own pool pods."""

import hmac

from joserfc import errors, jwk, jwt

from sandgate import identity
from sandgate.models.base import Json


class Signer:
    """Signs with the current token key, and seals with a key that is never rotated."""

    def __init__(self, key: bytes, *, seal_key: bytes) -> None:
        self._key, self._seal_key = _imported(key), seal_key

    def sign(self, claims: Json) -> str:
        return jwt.encode({"alg": identity.TOKEN_ALGORITHM, "kid": self._key.kid}, claims, self._key)

    def seal(self, *parts: str) -> str:
        """An HMAC of the parts. Only the operator can make or check one."""
        return hmac.new(self._seal_key, "\0".join(parts).encode(), "sha256").hexdigest()[:32]


def public_key(key: bytes) -> Json:
    return dict(_imported(key).as_dict(private=False))


def _imported(key: bytes) -> jwk.ECKey:
    try:
        imported = jwk.ECKey.import_key(key, {"use": "sig", "alg": identity.TOKEN_ALGORITHM})
    except errors.JoseError as error:
        raise ValueError(
            "token.key is not an elliptic-curve key; remove it to have a new one made"
        ) from error
    imported.ensure_kid()
    return imported
