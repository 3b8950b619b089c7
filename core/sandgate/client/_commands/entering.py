"""Telling a Sandbox that is on its way up from one that will not get there by itself."""

from sandgate import names
from sandgate.client._http import connection as http
from sandgate.client._http.retry import Retry
from sandgate.client._log import logger
from sandgate.client._objects import conditions
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._objects.resource import Resource
from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument, NotReady
from sandgate.reasons import STALLING, Reason

# The pod runs, and going in may be how to mend it.
_MENDABLE = (
    Reason.SETUP_FAILED,
    Reason.CHECKPOINT_FAILED,
    Reason.COMMAND_CRASHING,
    Reason.RECONCILE_FAILED,
    Reason.UPGRADE_REFUSED,
)
_HOPELESS = STALLING | {Reason.POLICY_REFUSED}


async def pod(sandbox: Resource, *, fresh: bool = False, wait: bool = True) -> str:
    """The pod to enter, once there is one. Without `fresh`, one that was Ready when last seen will do."""

    def can_enter(item: Json) -> bool:
        if wait and is_asleep(item):
            return True
        mendable = conditions.reason(item) in _MENDABLE
        if not mendable:
            require_awake(item)
        running = "podName" in item["status"] and bool(workspaces(item))
        if not (wait or running):
            raise NotReady(
                f"sandbox/{sandbox.name} has no running pod; see: sandgate status {sandbox.name}",
                reason="NotRunning",
            )
        return running and (not wait or mendable or conditions.is_ready(item))

    item = sandbox.item
    if (
        fresh
        or "deletionTimestamp" in item["metadata"]
        or not (conditions.is_ready(item) and "podName" in item["status"])
    ):
        await sandbox.refresh()
        while is_asleep(item := await sandbox.wait(can_enter, mistakes=_HOPELESS)) and wait:
            await _wake(sandbox)
    return str(item["status"]["podName"])


def is_asleep(item: Json) -> bool:
    """It was paused for being idle."""
    meta = item["metadata"]
    idle = names.IDLE_ANNOTATION in meta.get("annotations", {})
    return idle and bool(item["spec"].get("paused")) and "deletionTimestamp" not in meta


async def _wake(sandbox: Resource) -> None:
    path, connection = (
        sandbox.namespace.path(SANDBOXES, sandbox.name, "wake", api=http.DATA),
        sandbox.connection,
    )
    logger.info("Waking sandbox/%s", sandbox.name)
    await Retry(connection).repeat(lambda: connection.json("POST", path, body={}))
    await sandbox.refresh()


def is_up(item: Json) -> bool:
    """Raises if waiting is of no use."""
    require_awake(item)
    if conditions.reason(item) == Reason.SETUP_FAILED:
        name, message = item["metadata"]["name"], conditions.condition(item)["message"]
        raise NotReady(
            f"the setup of sandbox/{name} failed: {message}\nTo look around: sandgate exec {name}",
            reason=Reason.SETUP_FAILED.value,
        )
    if conditions.reason(item) == Reason.COMMAND_CRASHING:
        said = f"sandbox/{item['metadata']['name']} is not Ready: {conditions.condition(item)['message']}"
        raise NotReady(said, reason=Reason.COMMAND_CRASHING.value)
    return conditions.is_ready(item)


def require_awake(item: Json) -> None:
    name = item["metadata"]["name"]
    if "deletionTimestamp" in item["metadata"]:
        raise NotReady(f"sandbox/{name} is being deleted", reason=Reason.DELETING.value)
    if item["spec"].get("paused"):
        raise NotReady(
            f"sandbox/{name} is paused; resume it with: sandgate resume {name}", reason=Reason.PAUSED.value
        )


def workspaces(item: Json) -> list[str]:
    return [each["name"] for each in item["status"].get("workspaces", ())]


def workspace(item: Json, given: str | None) -> str:
    known = workspaces(item)
    if given is not None and given not in known:
        name = item["metadata"]["name"]
        raise InvalidArgument(f"sandbox/{name} has no workspace {given}; choose from {', '.join(known)}")
    return given or known[0]
