"""Signing identity tokens, and sealing what only the operator reads back."""

import hashlib
import hmac

from joserfc import jwk, jwt

from sandgate import identity
from sandgate.models.base import Json


class Signer:
    def __init__(self, key: bytes) -> None:
        self._key = jwk.ECKey.import_key(key, {"use": "sig", "alg": identity.TOKEN_ALGORITHM})
        self._key.ensure_kid()
        self._seal_key = hashlib.sha256(b"seal" + key).digest()

    def sign(self, claims: Json) -> str:
        return jwt.encode({"alg": identity.TOKEN_ALGORITHM, "kid": self._key.kid}, claims, self._key)

    def seal(self, *parts: str) -> str:
        return hmac.new(self._seal_key, "\0".join(parts).encode(), "sha256").hexdigest()[:32]

    def jwks(self) -> Json:
        return {"keys": [self._key.as_dict(private=False)]}
