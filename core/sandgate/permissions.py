"""What a Drive's permissions grant to an identity. The operator and the agent each ask."""

from collections.abc import Mapping, Sequence
from typing import Literal

import msgspec


class Permission(msgspec.Struct, frozen=True):
    """A rule with its defaults filled in, as it is stored with the Drive's data."""

    labels: dict[str, str]
    mode: Literal["read", "read-write"] = "read-write"
    path: str = "/"


class Grant(msgspec.Struct, frozen=True):
    """What a Sandbox may do with a Drive: read or write, and beneath which folder."""

    writable: bool
    path: str = "/"

    def covers(self, other: "Grant") -> bool:
        return self.path == other.path and self.writable >= other.writable


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """A Drive's owner and permissions, stored with its data so that a new object cannot drop them."""

    uid: str | None = None
    owner: str | None = None
    permissions: tuple[Permission, ...] = ()


def grant(permissions: Sequence[Permission], identity: Mapping[str, str]) -> Grant | None:
    if not permissions:
        return Grant(writable=True)
    for rule in permissions:
        if rule.labels and rule.labels.items() <= identity.items():
            return Grant(writable=rule.mode == "read-write", path=rule.path)
    return None


def adopt(stored: Record | None, wanted: Record) -> Record:
    """The owner and permissions that a Drive object must have, given what is stored under its name."""
    if stored is None or stored.owner is None or stored.uid == wanted.uid:
        return wanted
    may_replace = not stored.permissions or (wanted.owner == stored.owner and bool(wanted.permissions))
    return Record(
        uid=wanted.uid,
        owner=stored.owner,
        permissions=wanted.permissions if may_replace else stored.permissions,
    )


def inherit(source: Record, stated: Record, *, states_permissions: bool) -> Record:
    """A fork has its source's owner and permissions, unless it states its own."""
    return Record(
        uid=stated.uid,
        owner=stated.owner or source.owner,
        permissions=stated.permissions if states_permissions else source.permissions,
    )
