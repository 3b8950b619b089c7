"""The node's own check of a grant, against the permissions that are stored with the Drive's data."""

from collections.abc import Mapping

import msgspec

from sandgate import files, names, permissions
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
        stored is not None
        and stored.uid == claimant.drive_uid
        and (spec.draft_of or permits(stored, claimant.labels, grant))
    ):
        raise NotPermitted(f"Drive {spec.name}, whose stored permissions do not allow its mount")


def require_source(spec: messages.DriveSpec, source: catalog.Description | None) -> catalog.Description:
    """A draft needs the right to read its source. Raises `NotPermitted`."""
    assert spec.draft_of is not None
    assert spec.claimant is not None
    grant = permissions.Grant(writable=False, path=spec.scope)
    if (
        source
        and source.metadata.uid == spec.draft_of.uid
        and permits(source.metadata, spec.claimant.labels, grant)
    ):
        return source
    raise NotPermitted(f"Drive {spec.draft_of.name}, whose stored permissions do not allow a draft of it")


def of_draft(spec: messages.DriveSpec, source: catalog.Metadata) -> catalog.Metadata:
    """No identity matches its one permission, so if its object is lost, only the source's owner gets in."""
    assert spec.claimant is not None
    rule = permissions.Permission({names.DRAFT_LABEL: spec.claimant.drive_uid}, "read", spec.scope)
    return catalog.Metadata(
        uid=spec.claimant.drive_uid, owner=source.owner, permissions=[msgspec.to_builtins(rule)]
    )


def require_basis(basis: files.Basis, stored: catalog.Metadata) -> None:
    if stored.uid != basis.uid or not (basis.labels is None or permits(stored, basis.labels, basis.grant)):
        raise refusal(basis.name)


def refusal(drive: str) -> files.Failure:
    return files.Failure(
        403, "Forbidden", f"the permissions stored with Drive {drive} do not allow this; ask its owner"
    )
