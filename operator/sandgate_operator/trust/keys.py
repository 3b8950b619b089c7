"""The installation's keys: how the Secret stores them, and which of them each party gets."""

import enum
import json
from collections.abc import Mapping

import msgspec

from sandgate.models.base import Json
from sandgate_operator.trust import tokens

_VERSION = 1
_STATE, _NEXT, _OLD_CA, _SEAL = "record.json", "next.", "old.ca.crt", "seal.key"
_PARTS = "ca.crt", "ca.key", "operator.crt", "operator.key", "agent.crt", "agent.key", "token.key"


class Stage(enum.StrEnum):
    """How far a rotation of the keys has come."""

    # The next keys are trusted, but not used yet.
    ANNOUNCED = "Announced"
    # The new keys are used, and the old ones are still trusted.
    SWITCHED = "Switched"
    # The old authority is gone. Tokens of an old key have yet to expire.
    DRAINING = "Draining"
    DONE = "Done"


class RetiredKey(msgspec.Struct, frozen=True):
    """The public half of a token key that no longer signs. It is published until its tokens expire."""

    jwk: Json
    until: int


class RotationState(msgspec.Struct, frozen=True, kw_only=True):
    """The progress of the rotation, which the Secret holds as `record.json`."""

    version: int = _VERSION
    # The last value of the rotate annotation that started a rotation.
    request: str = ""
    # When the stage began, and the least number of seconds that it lasts.
    since: int = 0
    notice: int = 0
    # The longest lifetime of any token of the current key. The setting may have been lowered since.
    token_lifetime: int = 0
    retired: tuple[RetiredKey, ...] = ()


class Keys(msgspec.Struct, frozen=True, kw_only=True):
    """The content of the keys' Secret. `current` and `upcoming` map file names to PEM data."""

    current: dict[str, bytes]
    upcoming: dict[str, bytes]
    old_ca: bytes
    seal: bytes
    state: RotationState

    @property
    def stage(self) -> Stage:
        if self.upcoming:
            return Stage.ANNOUNCED
        if self.old_ca:
            return Stage.SWITCHED
        return Stage.DRAINING if self.state.retired else Stage.DONE

    @property
    def authorities(self) -> bytes:
        return self.old_ca + self.current["ca.crt"] + self.upcoming.get("ca.crt", b"")

    def jwks(self) -> Json:
        living = [tokens.public_key(each["token.key"]) for each in (self.current, self.upcoming) if each]
        return {"keys": [*living, *(each.jwk for each in self.state.retired)]}

    def for_agents(self) -> dict[str, bytes]:
        own = {name: self.current[name] for name in ("agent.crt", "agent.key")}
        return own | {"ca.crt": self.authorities, "jwks.json": self._jwks_text().encode()}

    def for_public(self) -> dict[str, str]:
        progress = {"stage": self.stage.value, "request": self.state.request}
        return progress | {"ca.crt": self.authorities.decode(), "jwks.json": self._jwks_text()}

    def encode(self) -> dict[str, bytes]:
        rest = {_OLD_CA: self.old_ca, _SEAL: self.seal, _STATE: msgspec.json.encode(self.state)}
        upcoming = {_NEXT + name: value for name, value in self.upcoming.items()}
        return self.current | upcoming | {name: value for name, value in rest.items() if value}

    def _jwks_text(self) -> str:
        return json.dumps(self.jwks(), sort_keys=True)


def decode(stored: Mapping[str, bytes]) -> Keys:
    """Any part may be missing. Raises ValueError for content that this release must not overwrite."""
    try:
        state = msgspec.json.decode(stored.get(_STATE, b"{}"), type=RotationState)
    except msgspec.DecodeError as error:
        raise ValueError(f"{_STATE} cannot be read ({error}); remove it") from error
    if state.version != _VERSION:
        raise ValueError(f"{_STATE} has version {state.version}; upgrade the operator")
    current, upcoming = (
        {name: stored[prefix + name] for name in _PARTS if prefix + name in stored} for prefix in ("", _NEXT)
    )
    old_ca, seal = stored.get(_OLD_CA, b""), stored.get(_SEAL, b"")
    return Keys(current=current, upcoming=upcoming, old_ca=old_ca, seal=seal, state=state)
