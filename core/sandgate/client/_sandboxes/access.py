"""Who may enter a Sandbox. A change returns once it is in force."""

import dataclasses
import uuid
from collections.abc import Sequence
from typing import Literal

from sandgate import names
from sandgate.client import _secrets
from sandgate.client._objects import conditions
from sandgate.client._objects.resource import Resource
from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument, NotFound

Mode = Literal["Shared", "Collaborated", "Private"]
_LISTS = "users", "groups", "secrets"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Access:
    """Who may enter a Sandbox."""

    mode: Mode
    owner: str
    # These three count only in Collaborated mode.
    users: tuple[str, ...]
    groups: tuple[str, ...]
    secrets: tuple[str, ...]
    # Why the owner's private secrets wait to be confirmed, if they do.
    withheld: str | None
    # The workspaces that only admins may enter.
    restricted: tuple[str, ...]


def of(item: Json) -> Access:
    stated = item["spec"].get("access", {})
    return Access(
        mode=stated.get("mode", "Shared"),
        owner=item["spec"].get("owner", ""),
        users=tuple(stated.get("users", ())),
        groups=tuple(stated.get("groups", ())),
        secrets=tuple(stated.get("secrets", ())),
        withheld=item["metadata"].get("annotations", {}).get(names.WITHHELD_ANNOTATION),
        restricted=tuple(
            each["name"] for each in item["status"].get("workspaces", ()) if each.get("restricted")
        ),
    )


async def change(sandbox: Resource, mode: Mode, lists: Sequence[Sequence[str]], *, add: bool = False) -> None:
    """`lists` are the users, the groups and the secrets."""
    before = (await sandbox.refresh())["spec"].get("access", {}) if add else {}
    # Lists that another mode has left behind are no invitation.
    kept = before if before.get("mode") == "Collaborated" else {}
    stated: Json = {"mode": mode}
    for field, new in zip(_LISTS, lists, strict=True):
        # A lone name would otherwise invite each of its letters.
        stated[field] = (
            list(dict.fromkeys([*kept.get(field, ()), *([new] if isinstance(new, str) else new)])) or None
        )
    await _require_secrets(sandbox, set(stated["secrets"] or ()) - set(kept.get("secrets", ())))
    await sandbox.patch({"spec": {"access": stated}})
    await sandbox.wait(in_force, mistakes=())


async def _require_secrets(sandbox: Resource, wanted: set[str]) -> None:
    if not wanted:
        return
    own = {each["metadata"]["name"] for each in (await _secrets.request(sandbox.namespace, "GET"))["items"]}
    for name in sorted(wanted - own):
        said = f"you have no private secret {name!r}; store it first with `sandgate secret set`"
        raise NotFound(said, code=404)


async def confirm(sandbox: Resource) -> None:
    # The version, so that it cannot confirm what someone does after this look.
    meta = {
        "resourceVersion": (await sandbox.refresh())["metadata"]["resourceVersion"],
        "annotations": {names.CONFIRMED_ANNOTATION: str(uuid.uuid4())},
    }
    await sandbox.patch({"metadata": meta})

    def settled(item: Json) -> bool:
        again = names.WITHHELD_ANNOTATION in item["metadata"]["annotations"]
        return again or "secretsWithheld" not in item["status"] or "podName" not in item["status"]

    await sandbox.wait(settled, mistakes=())


async def disable_restriction(sandbox: Resource, workspace: str | None) -> str:
    item = await sandbox.refresh()
    if workspace is None:
        restricted = of(item).restricted
        if len(restricted) != 1:
            found = (
                f"{', '.join(restricted)} are restricted"
                if restricted
                else "no running workspace is restricted"
            )
            raise InvalidArgument(f"in Sandbox {sandbox.name}, {found}; name one with `workspace=`")
        (workspace,) = restricted
    left = item["metadata"]["annotations"].get(names.UNRESTRICTED_ANNOTATION, "").split(",")
    change = {names.UNRESTRICTED_ANNOTATION: ",".join(sorted({*left, workspace} - {""}))}
    await sandbox.patch({"metadata": {"annotations": change}})
    await sandbox.wait(lambda each: in_force(each) and workspace not in of(each).restricted, mistakes=())
    return workspace


def in_force(item: Json) -> bool:
    rules = conditions.condition(item, "RulesApplied")
    return rules.get("status") == "True" or (bool(rules) and "podName" not in item["status"])
