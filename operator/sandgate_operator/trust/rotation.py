"""When a rotation starts, and when it takes its next step. All the keys are replaced together."""

import dataclasses
import datetime
import hashlib

from msgspec.structs import replace

from sandgate_operator.trust import pki, tokens
from sandgate_operator.trust.keys import Keys, Retired, Stage

# For the other replicas, which poll, and the API servers, which cannot be asked what they trust.
SETTLING = 20
# One node that is dead, or in the wrong hands, must not keep an old key trusted.
PATIENCE = 15 * 60
# When nobody is in a hurry, for those outside the cluster who keep a copy of the public keys.
NOTICE = 24 * 3600
# A replica signs with the old key until it hears of the new one, and clocks differ.
_TOKEN_MARGIN = 60


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    now: datetime.datetime
    service: str
    token_lifetime: int
    request: str = ""
    # For how many seconds every party's share of these keys has been seen in its place.
    published_for: float = 0
    # Whether every agent has shown that it has loaded its share.
    agents_follow: bool = False


def advance(keys: Keys, facts: Facts) -> Keys:
    """At most one step on."""
    keys, now = _tidied(keys, facts), int(facts.now.timestamp())
    asked = facts.request not in ("", keys.record.request)
    if keys.stage is Stage.SWITCHED:
        return replace(keys, old_ca=b"") if _may_go_on(keys, facts) else keys
    # A request replaces keys that are only announced, too: they may have leaked with the rest.
    if asked or (not keys.upcoming and pki.is_aging(keys.current, facts.now)):
        request = facts.request or keys.record.request
        record = replace(keys.record, request=request, since=now, notice=0 if asked else NOTICE)
        return replace(keys, upcoming=pki.complete({}, service=facts.service, now=facts.now), record=record)
    if keys.upcoming and _may_go_on(keys, facts):
        until = now + keys.record.token_lifetime + _TOKEN_MARGIN
        retired = *keys.record.retired, Retired(tokens.public_key(keys.current["token.key"]), until)
        record = replace(
            keys.record, since=now, notice=0, token_lifetime=facts.token_lifetime, retired=retired
        )
        return replace(keys, current=keys.upcoming, upcoming={}, old_ca=keys.current["ca.crt"], record=record)
    return keys


def _may_go_on(keys: Keys, facts: Facts) -> bool:
    overdue = facts.now.timestamp() - keys.record.since - keys.record.notice
    # Patience counts from the publication, since an operator that was down has given agents no time.
    waited = facts.published_for >= (SETTLING if facts.agents_follow else PATIENCE)
    return waited and overdue >= 0


def _tidied(keys: Keys, facts: Facts) -> Keys:
    current = pki.complete(keys.current, service=facts.service, now=facts.now)
    record = replace(
        keys.record,
        token_lifetime=max(keys.record.token_lifetime, facts.token_lifetime),
        retired=tuple(each for each in keys.record.retired if each.until > facts.now.timestamp()),
    )
    return replace(
        keys,
        current=current,
        upcoming=keys.upcoming and pki.complete(keys.upcoming, service=facts.service, now=facts.now),
        # Derived once and then kept: a pod bears its seal for life, through any number of rotations.
        seal=keys.seal or hashlib.sha256(b"seal" + current["token.key"]).digest(),
        record=record,
    )
