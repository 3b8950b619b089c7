"""Telling the Drives and the snapshots of a diff apart."""

from sandgate.client._changes.routes import Routes
from sandgate.client._objects.handle import Named, name_of
from sandgate.client._objects.kinds import DRIVE_SNAPSHOTS, DRIVES
from sandgate.client._objects.namespace import Namespace
from sandgate.client.errors import NotFound

_PREFIXES = {"drive": DRIVES, "snapshot": DRIVE_SNAPSHOTS, "drivesnapshot": DRIVE_SNAPSHOTS}


async def resolve(
    namespace: Namespace, old: str | Named, new: str | Named | None, labels: str | None
) -> tuple[Routes, str | None]:
    """The newer side's routes, and its `since`. One name alone is a fork, or a snapshot of its Drive."""
    plural, name = await _find(namespace, old)
    since: str | None = name if plural == DRIVES else f"snapshot/{name}"
    if new is not None:
        plural, name = await _find(namespace, new)
    elif plural == DRIVES:
        since = None
    else:
        plural, name = DRIVES, (await namespace.get(plural, name))["spec"]["drive"]
    return Routes(namespace, plural, name, {"labels": labels}), since


async def _find(namespace: Namespace, given: str | Named) -> tuple[str, str]:
    if kind := getattr(given, "document", {}).get("kind"):
        return _PREFIXES.get(kind.lower(), DRIVES), name_of(given)
    prefix, slash, name = name_of(given).partition("/")
    if slash and prefix in _PREFIXES:
        return _PREFIXES[prefix], name
    for plural in (DRIVES, DRIVE_SNAPSHOTS):
        if await namespace.find(plural, name_of(given)):
            return plural, name_of(given)
    raise NotFound(
        f"there is no Drive or DriveSnapshot {name_of(given)} in namespace {namespace.name}; see: "
        "kubectl get drives,drivesnapshots",
        code=404,
    )
