"""The secrets that a Sandbox is due, and recording what its agent has seen of people and restrictions."""

import base64
import hashlib
from typing import NamedTuple

from sandgate import access, assignment, entry, names, secrets
from sandgate.models.base import Json
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Reason
from sandgate_operator.cluster import private
from sandgate_operator.reconcilers import reporting
from sandgate_operator.reconcilers.sandboxes.subject import Subject

_ORGANISATIONS: tuple[secrets.Scope, ...] = "shared", "admin-only"


class Due(NamedTuple):
    scope: secrets.Scope
    name: str
    item: Json


def secrets_due(subject: Subject, template: TemplateSpec) -> list[Due]:
    sandbox, table, namespace = subject.sandbox, subject.context.cache.secrets, subject.key[0]
    found = [
        Due(scope, key[1], table.items[key])
        for scope in _ORGANISATIONS
        for key in table.tagged(namespace, scope)
    ]
    for key in table.tagged(
        subject.context.settings.namespace, private.holder(namespace, sandbox.spec.owner or "")
    ):
        if about := private.about(table.items[key]):
            found.append(Due("private", about["name"], table.items[key]))
    return sorted(
        (each for each in found if access.is_due(sandbox, template, each.scope, each.name)),
        key=lambda each: each[:2],
    )


def version(due: list[Due]) -> str:
    """It changes when any of them does, and says nothing of their content."""
    return hashlib.sha256(
        " ".join(each.item["metadata"]["resourceVersion"] for each in due).encode()
    ).hexdigest()


def contents(due: list[Due]) -> tuple[secrets.Secret, ...]:
    return tuple(
        secrets.Secret(
            scope=scope,
            name=name,
            data={key: base64.b64decode(value) for key, value in item.get("data", {}).items()},
        )
        for scope, name, item in due
    )


async def record(subject: Subject, report: assignment.Report) -> bool:
    """Put in annotations what must outlast the pod. True if there was anything new."""
    annotations = subject.sandbox.metadata.annotations
    left = access.unrestricted(annotations)
    if leaving := {name for name, each in report.workspaces.items() if each.leaving} - left:
        await subject.annotate({names.UNRESTRICTED_ANNOTATION: ",".join(sorted(left | leaving))})
        return True
    if report.outsiders and names.WITHHELD_ANNOTATION not in annotations:
        why = entry.why_withheld(report.outsiders)
        # If the owner has confirmed meanwhile, this report is out of date.
        await subject.annotate({names.WITHHELD_ANNOTATION: why}, unless_changed=names.CONFIRMED_ANNOTATION)
        await reporting.announce(subject.context, subject.item, Reason.SECRETS_WITHHELD, f"{why}.")
        return True
    return False
