"""The credentials that a Sandbox's pod gets for its `hosts`. They are mounted nowhere."""

import base64
from typing import NamedTuple

from sandgate import access
from sandgate.egress import credentials
from sandgate.models.base import Json
from sandgate.models.template import TemplateSpec
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle


class Delivery(NamedTuple):
    by_workspace: dict[str, credentials.Resolved]
    # The Secrets that they are from.
    sources: list[Json]

    @property
    def fault(self) -> str | None:
        faults = {host: why for each in self.by_workspace.values() for host, why in each.faults.items()}
        return (
            " ".join(f"Requests to {host} are refused: {why}." for host, why in list(faults.items())[:5])
            or None
        )


def select(handle: SandboxHandle, template: TemplateSpec) -> Delivery:
    rules = {
        each.name: found for each in template.workspaces if (found := access.host_rules(handle.sandbox, each))
    }
    named = {each.secret for own in rules.values() for each in credentials.needed(own).values()}
    table = handle.context.cache.secrets
    sources = {
        key[1]: table.items[key]
        for key in sorted(table.tagged(handle.key[0], credentials.SCOPE))
        if key[1] in named
    }
    data = {
        name: {key: base64.b64decode(value) for key, value in item.get("data", {}).items()}
        for name, item in sources.items()
    }
    return Delivery(
        {name: credentials.resolve(own, data) for name, own in rules.items()}, list(sources.values())
    )
