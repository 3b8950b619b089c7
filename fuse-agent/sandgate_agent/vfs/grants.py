"""The node's own check of a grant, against the permissions that are stored with the Drive's data."""

from collections.abc import Mapping

import msgspec

from sandgate import permissions
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog
from sandgate_agent.protocol import messages


class NotPermitted(errors.DriveError):
    """The Drive's stored permissions do not cover the grant."""


def stored_permissions(stored: catalog.Metadata) -> permissions.Record:
    return msgspec.convert(msgspec.to_builtins(stored), permissions.Record)


def permits(stored: catalog.Metadata, labels: Mapping[str, str], grant: permissions.Grant) -> bool:
    granted = permissions.grant(stored_permissions(stored).permissions, labels)
    return granted is not None and granted.covers(grant)


def require(spec: messages.DriveSpec, stored: catalog.Metadata | None) -> None:
    """Raises `NotPermitted`. `stored` is None for a missing Drive, which is allowed only with no claimant."""
    claimant, grant = spec.claimant, permissions.Grant(spec.writable, spec.scope)
    if claimant is not None and not (
        stored is not None and stored.uid == claimant.drive_uid and permits(stored, claimant.labels, grant)
    ):
        raise NotPermitted(f"Drive {spec.name}, whose stored permissions do not allow its mount")
