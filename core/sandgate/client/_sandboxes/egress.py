"""Reading, explaining and narrowing the hosts that a Sandbox may reach."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sandgate.client._objects.resource import Resource
from sandgate.client._sandboxes import rules
from sandgate.client._text import Json
from sandgate.client.errors import Conflict, InvalidArgument

if TYPE_CHECKING:
    from sandgate.explaining import View


def kept(item: Json) -> list[str] | None:
    found: list[str] | None = (item["spec"].get("egress") or {}).get("hosts")
    return found


def listed(hosts: Sequence[str]) -> list[str]:
    if isinstance(hosts, str):
        raise InvalidArgument(f"hosts: give a list of names, such as [{hosts!r}]")
    return list(dict.fromkeys(hosts))


async def narrow(sandbox: Resource, hosts: Sequence[str] | None, *, wait: bool) -> None:
    wanted = None if hosts is None else listed(hosts)
    await sandbox.refresh()
    if wanted is not None and not await _has_hosts(sandbox):
        raise InvalidArgument(
            f"the template of sandbox/{sandbox.name} has no `hosts`, so there is nothing to narrow; "
            "give it lockdown.egress.hosts"
        )
    item = await sandbox.patch({"spec": {"egress": {"hosts": wanted}}})
    if wait:
        item = await sandbox.wait(lambda each: rules.in_force(each) or rules.runs_nowhere(each), mistakes=())
    if kept(item) != wanted:
        raise Conflict(
            f"someone else has changed its hosts meanwhile; see: sandgate egress show {sandbox.name}",
            code=409,
        )


async def _has_hosts(sandbox: Resource) -> bool:
    """A restricted workspace may have some that do not bind it yet."""
    egress = (await rules.view(sandbox)).egress.values()
    restricted = any(each.get("restricted") for each in sandbox.item["status"].get("workspaces", ()))
    return restricted or any(each and each.hosts for each in egress)


def explain(name: str, seen: "View", url: str, workspace: str | None, *, method: str) -> rules.Explanation:
    from sandgate import explaining
    from sandgate.egress import explaining as urls

    workspace = rules.workspace_of(name, seen, workspace)
    try:
        found = urls.explain(seen.egress[workspace], url, method=method)
    except ValueError as error:
        raise InvalidArgument(str(error)) from error
    verdict: explaining.Answer = "allow" if found.allowed else "deny"
    return rules.Explanation(
        path=url,
        workspace=workspace,
        verdict=verdict,
        layer=found.layer,
        rule=found.rule,
        layers=(explaining.Opinion(found.layer or "pod", verdict, found.why, found.rule),),
        mount_point=None,
        drive=None,
        drive_path=None,
        rules=seen.state,
        notes=found.notes,
    )


def is_url(typed: object) -> bool:
    return isinstance(typed, str) and "://" in typed and not typed.startswith("/")
