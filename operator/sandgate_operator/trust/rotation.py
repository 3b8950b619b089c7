"""When a rotation starts, and when it takes its next step. All the keys are replaced together."""

import dataclasses
import datetime
import hashlib

from msgspec.structs import replace

from sandgate_operator.trust import pki, tokens
from sandgate_operator.trust.keys import Keys, RetiredKey, Stage

# Time for the other replicas, which poll, and for the API servers, which cannot be asked what they trust.
MIN_STAGE_SECONDS = 20
# The wait for agents has a limit, so that a dead or compromised node cannot keep an old key trusted.
MAX_AGENT_WAIT_SECONDS = 15 * 60
# A scheduled rotation waits this long for verifiers outside the cluster, which cache the public keys.
NOTICE_SECONDS = 24 * 3600
# A replica signs with the old key until it hears of the new one, and clocks differ.
_TOKEN_MARGIN_SECONDS = 60


@dataclasses.dataclass(frozen=True, kw_only=True)
class Facts:
    """What a replica has observed, from which `advance` decides."""

    now: datetime.datetime
    service: str
    token_lifetime: int
    request: str = ""
    # For how many seconds every party's share of these keys has been published.
    published_for: float = 0
    # Whether every agent has shown that it has loaded its share.
    agents_have_keys: bool = False


def advance(keys: Keys, facts: Facts) -> Keys:
    """Return the keys after at most one step of the rotation."""
    keys, now = _normalized(keys, facts), int(facts.now.timestamp())
    asked = facts.request not in ("", keys.state.request)
    if keys.stage is Stage.SWITCHED:
        return replace(keys, old_ca=b"") if _may_advance(keys, facts) else keys
    # A request also replaces keys that are only announced, because they may have leaked with the rest.
    if asked or (not keys.upcoming and pki.is_due_for_rotation(keys.current, facts.now)):
        request = facts.request or keys.state.request
        state = replace(keys.state, request=request, since=now, notice=0 if asked else NOTICE_SECONDS)
        return replace(keys, upcoming=pki.complete({}, service=facts.service, now=facts.now), state=state)
    if keys.upcoming and _may_advance(keys, facts):
        until = now + keys.state.token_lifetime + _TOKEN_MARGIN_SECONDS
        retired = *keys.state.retired, RetiredKey(tokens.public_key(keys.current["token.key"]), until)
        state = replace(keys.state, since=now, notice=0, token_lifetime=facts.token_lifetime, retired=retired)
        return replace(keys, current=keys.upcoming, upcoming={}, old_ca=keys.current["ca.crt"], state=state)
    return keys


def _may_advance(keys: Keys, facts: Facts) -> bool:
    overdue = facts.now.timestamp() - keys.state.since - keys.state.notice
    # The wait counts from the publication, because agents could load nothing while the operator was down.
    waited = facts.published_for >= (MIN_STAGE_SECONDS if facts.agents_have_keys else MAX_AGENT_WAIT_SECONDS)
    return waited and overdue >= 0


def _normalized(keys: Keys, facts: Facts) -> Keys:
    current = pki.complete(keys.current, service=facts.service, now=facts.now)
    state = replace(
        keys.state,
        token_lifetime=max(keys.state.token_lifetime, facts.token_lifetime),
        retired=tuple(each for each in keys.state.retired if each.until > facts.now.timestamp()),
    )
    return replace(
        keys,
        current=current,
        upcoming=keys.upcoming and pki.complete(keys.upcoming, service=facts.service, now=facts.now),
        # The seal key is derived once and never rotated, because a pod keeps its seal for its whole life.
        seal=keys.seal or hashlib.sha256(b"seal" + current["token.key"]).digest(),
        state=state,
    )
