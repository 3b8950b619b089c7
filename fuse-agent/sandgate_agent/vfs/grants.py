"""The node's own check of a grant, against the permissions that are stored with the Drive's data."""

from collections.abc import Mapping

import msgspec

from sandgate import permissions
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog
from sandgate_agent.protocol import messages


class NotPermitted(errors.DriveError):
    pass


def stored_permissions(stored: catalog.Metadata) -> permissions.Record:
    return msgspec.convert(msgspec.to_builtins(stored), permissions.Record)


def permits(stored: catalog.Metadata, labels: Mapping[str, str], grant: permissions.Grant) -> bool:
    granted = permissions.grant(stored_permissions(stored).permissions, labels)
    return granted is not None and granted.covers(grant)


def require(spec: messages.DriveSpec, stored: catalog.Metadata | None) -> None:
    """`stored` is None if the store has no such Drive. Only one that no claim names may be made."""
    claimant, grant = spec.claimant, permissions.Grant(spec.writable, spec.scope)
    if claimant is not None and not (
        stored is not None and stored.uid == claimant.drive_uid and permits(stored, claimant.labels, grant)
    ):
        raise NotPermitted(f"Drive {spec.name}, whose stored permissions do not allow its mount")
