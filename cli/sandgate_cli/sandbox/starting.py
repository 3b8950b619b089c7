"""Telling a Sandbox that is on its way up from one that will not get there by itself."""

from sandgate.reasons import Reason
from sandgate_cli import outcome
from sandgate_cli.cluster import Json
from sandgate_cli.failure import Failure


def is_up(item: Json) -> bool:
    """Raises if waiting is of no use."""
    require_awake(item)
    if outcome.reason(item) == Reason.SETUP_FAILED:
        name, message = item["metadata"]["name"], outcome.condition(item)["message"]
        raise Failure(f"the setup of sandbox/{name} failed: {message}\nTo look around: sandgate exec {name}")
    return outcome.is_ready(item)


def require_awake(item: Json) -> None:
    name = item["metadata"]["name"]
    if "deletionTimestamp" in item["metadata"]:
        raise Failure(f"sandbox/{name} is being deleted")
    if item["spec"].get("paused"):
        raise Failure(f"sandbox/{name} is paused; resume it with: sandgate resume {name}")


def origin(item: Json) -> str:
    return " (from the pool)" if item["status"].get("warm") else ""
