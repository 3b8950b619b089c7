"""What an object's conditions say."""

from sandgate.client._text import Json
from sandgate.reasons import STALLING, Reason

# The operator would wait for these, as manifests come in any order. A caller has made a mistake.
MISTAKES = STALLING | {
    Reason.SOURCE_NOT_FOUND,
    Reason.SOURCE_DENIED,
    Reason.DRIVE_NOT_FOUND,
    Reason.POLICY_REFUSED,
}


def condition(item: Json, name: str = "Ready") -> Json:
    """The condition, if it describes the present spec."""
    conditions: list[Json] = item["status"].get("conditions", [])
    current = (each for each in conditions if each["observedGeneration"] == item["metadata"]["generation"])
    return next((each for each in current if each["type"] == name), {})


def reason(item: Json) -> str | None:
    return condition(item).get("reason")


def is_ready(item: Json) -> bool:
    return condition(item).get("status") == "True"


def state(item: Json) -> str:
    return "Deleting" if "deletionTimestamp" in item["metadata"] else reason(item) or "Pending"
