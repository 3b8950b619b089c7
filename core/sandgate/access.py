"""A Sandbox's access, restriction and secrets, as its spec and its annotations have them."""

from collections.abc import Mapping

import msgspec

from sandgate import entry, names, secrets
from sandgate.egress.types import HostRules
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import TemplateSpec, Workspace


def sharing(sandbox: Sandbox) -> entry.Sharing:
    stated = sandbox.spec.access
    return entry.Sharing(
        owner=sandbox.spec.owner or "",
        mode=stated.mode if stated and stated.mode else "Shared",
        users=tuple(stated.users if stated else ()),
        groups=tuple(stated.groups if stated else ()),
        confirmed=sandbox.metadata.annotations.get(names.CONFIRMED_ANNOTATION, ""),
    )


def unrestricted(annotations: Mapping[str, str]) -> frozenset[str]:
    return frozenset(filter(None, annotations.get(names.UNRESTRICTED_ANNOTATION, "").split(",")))


def has_left(sandbox: Sandbox, workspace: Workspace) -> bool:
    may_leave = workspace.restriction is not None and workspace.restriction.lifetime == "STARTUP"
    return may_leave and workspace.name in unrestricted(sandbox.metadata.annotations)


def restrictions(sandbox: Sandbox, template: TemplateSpec) -> dict[str, bool]:
    return {
        each.name: each.restriction is not None and not has_left(sandbox, each)
        for each in template.workspaces
    }


def lockdown(sandbox: Sandbox, workspace: Workspace) -> secrets.Lockdown | None:
    """The Lockdown in force. It is None while the workspace is still in Restriction Mode."""
    stated = workspace.lockdown
    if stated is None or (workspace.restriction and not has_left(sandbox, workspace)):
        return None
    egress = None
    if stated.egress is not None:
        cidrs, ports = stated.egress.cidrs, stated.egress.ports
        # If only one list is given, the other allows anything. If neither is, nothing is allowed.
        any_address = cidrs is None and ports is not None and stated.egress.hosts is None
        egress = secrets.Egress(
            cidrs=None if any_address else tuple(cidrs or ()),
            ports=None if ports is None else tuple(ports),
            hosts=host_rules(sandbox, workspace) or msgspec.UNSET,
        )
    return secrets.Lockdown(
        accessible_secrets=tuple(stated.accessible_secrets),
        allow_identity_token=stated.allow_identity_token,
        egress=egress,
    )


def host_rules(sandbox: Sandbox, workspace: Workspace) -> HostRules | None:
    """Those that bind the workspace once its Lockdown does."""
    if workspace.egress is None or workspace.egress.hosts is None:
        return None
    kept = sandbox.spec.kept_hosts
    return HostRules(
        hosts=tuple(each.to_rule() for each in workspace.egress.hosts),
        only=None if kept is None else tuple(kept),
    )


def is_due(sandbox: Sandbox, template: TemplateSpec, scope: secrets.Scope, name: str) -> bool:
    """Whether any workspace could see this secret. One that none could is not sent to the node."""
    if scope == "private":
        mode, stated = sharing(sandbox).mode, sandbox.spec.access
        named = mode == "Collaborated" and stated is not None and name in stated.secrets
        if not (mode == "Private" or named) or names.WITHHELD_ANNOTATION in sandbox.metadata.annotations:
            return False
    restricted = restrictions(sandbox, template)
    return any(
        secrets.is_visible(scope, name, restricted=restricted[each.name], lockdown=lockdown(sandbox, each))
        for each in template.workspaces
    )
