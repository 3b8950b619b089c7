"""When a Sandbox is paused or deleted by itself, in seconds since 1970."""

from sandgate import claims, names, quantities
from sandgate.models.sandbox import Sandbox


def deletion(claim: claims.Stamped) -> float | None:
    stated = claim.sandbox.spec.expiry
    if stated is None or stated.delete_after is None:
        return None
    return claim.origin.moment + quantities.to_seconds(stated.delete_after)


def pause(claim: claims.Stamped) -> float | None:
    spec, since = claim.sandbox.spec, claim.placement.awake_since
    if spec.expiry is None or spec.expiry.pause_after is None or spec.paused or since is None:
        return None
    return since + quantities.to_seconds(spec.expiry.pause_after)


def idle_seconds(claim: claims.Stamped) -> int | None:
    """How long it may be idle, if there is a limit and it is awake."""
    spec = claim.sandbox.spec
    if spec.expiry is None or spec.expiry.pause_when_idle is None or spec.paused:
        return None
    return quantities.to_seconds(spec.expiry.pause_when_idle)


def is_asleep(sandbox: Sandbox) -> bool:
    """It is paused, and its next use wakes it."""
    return sandbox.spec.paused and names.IDLE_ANNOTATION in sandbox.metadata.annotations
