"""Which secrets a Sandbox's pod gets, and storing the agent's findings that change that."""

import base64
import hashlib
from collections.abc import Iterable
from typing import NamedTuple

from sandgate import access, assignment, entry, names, quantities, secrets
from sandgate.models.base import Json
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Reason
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.kube import private_secrets

_NAMESPACE_SCOPES: tuple[secrets.Scope, ...] = "shared", "admin-only"


class DueSecret(NamedTuple):
    """A Secret that the pod is entitled to."""

    scope: secrets.Scope
    name: str
    item: Json


class Selection(NamedTuple):
    """What a pod gets, and in words which secrets it is entitled to but has no room for."""

    due: list[DueSecret]
    left_out: str | None


def select(handle: SandboxHandle, template: TemplateSpec) -> Selection:
    """A pod's worker holds its secrets in memory, which counts as the agent's, so their size is limited."""
    entitled, limit = _entitled(handle, template), handle.context.settings.secrets_limit
    sizes = {
        (each.scope, each.name): [len(value) * 3 // 4 for value in each.item.get("data", {}).values()]
        for each in entitled
    }
    if not (over := secrets.over_limit(sizes, quantities.to_bytes(limit))):
        return Selection(entitled, None)
    # Any member can read the status.
    shown = sorted(name if scope == "shared" else f"({scope})" for scope, name in over)
    return Selection(
        [each for each in entitled if (each.scope, each.name) not in over],
        f"Its secrets take more than {limit}, so the {len(over)} largest are left out: "
        f"{', '.join(shown[:20])}. Keep large files on a Drive, or raise the chart's secrets.limit.",
    )


def _entitled(handle: SandboxHandle, template: TemplateSpec) -> list[DueSecret]:
    sandbox, table, namespace = handle.sandbox, handle.context.cache.secrets, handle.key[0]
    found = [
        DueSecret(scope, key[1], table.items[key])
        for scope in _NAMESPACE_SCOPES
        for key in table.tagged(namespace, scope)
    ]
    for key in table.tagged(
        handle.context.settings.namespace, private_secrets.owner_digest(namespace, sandbox.spec.owner or "")
    ):
        if description := private_secrets.describe(table.items[key]):
            found.append(DueSecret("private", description["name"], table.items[key]))
    return sorted(
        (each for each in found if access.is_due(sandbox, template, each.scope, each.name)),
        key=lambda each: each[:2],
    )


def version(items: Iterable[Json]) -> str:
    """A digest that changes when any of the secrets does, and reveals nothing of their content."""
    return hashlib.sha256(
        " ".join(each["metadata"]["resourceVersion"] for each in items).encode()
    ).hexdigest()


def contents(due: list[DueSecret]) -> tuple[secrets.Secret, ...]:
    return tuple(
        secrets.Secret(
            scope=scope,
            name=name,
            data={key: base64.b64decode(value) for key, value in item.get("data", {}).items()},
        )
        for scope, name, item in due
    )


async def save_access_changes(handle: SandboxHandle, report: assignment.Report) -> bool:
    """Store that a restriction has ended or that secrets are withheld. Return whether anything was new.

    Both go in annotations, because they must outlast the pod.
    """
    annotations = handle.sandbox.metadata.annotations
    left = access.unrestricted(annotations)
    if leaving := {name for name, each in report.workspaces.items() if each.leaving} - left:
        await handle.annotate({names.UNRESTRICTED_ANNOTATION: ",".join(sorted(left | leaving))})
        return True
    if report.outsiders and names.WITHHELD_ANNOTATION not in annotations:
        why = entry.why_withheld(report.outsiders)
        # If the owner has confirmed meanwhile, this report is out of date.
        await handle.annotate({names.WITHHELD_ANNOTATION: why}, unless_changed=names.CONFIRMED_ANNOTATION)
        handle.context.events.post(handle.item, Reason.SECRETS_WITHHELD, f"{why}.")
        return True
    return False
