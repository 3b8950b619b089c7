"""Keeping commands' arguments in audit records from readers who could not enter then, or cannot now."""

import json

import msgspec

from sandgate import commands, entry
from sandgate_operator.authorization import entering
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube import api

_MARK = b'"audience":'


async def withhold(client: api.Api, lines: bytes, caller: Caller, *, is_admin: bool) -> bytes:
    """The lines without their `audience`, and without the `args` that this caller may not see."""
    if _MARK not in lines:
        return lines
    person, shown = entry.Person(caller.name, caller.groups), []
    may_enter: dict[tuple[str, str], bool] = {}
    for line in lines.splitlines(keepends=True):
        if _MARK in line and "audience" in (record := json.loads(line)):
            audience = msgspec.convert(record.pop("audience"), commands.Audience)
            key = record["sandboxUid"], record["workspace"]
            if key not in may_enter:
                may_enter[key] = await _may_enter_now(
                    client, caller, record["namespace"], record["sandbox"], *key
                )
            if not (may_enter[key] and audience.includes(person, admin=is_admin)):
                del record["args"], record["argsCut"]
                record["argsWithheld"] = True
            shown.append(json.dumps(record, separators=(",", ":")).encode() + b"\n")
        else:
            shown.append(line)
    return b"".join(shown)


async def _may_enter_now(
    client: api.Api, caller: Caller, namespace: str, name: str, uid: str, workspace: str
) -> bool:
    """True also for a Sandbox that is gone, where only who could enter at the time counts."""
    try:
        claim = await entering.read_sandbox(client, namespace, name)
    except entering.InvalidSandbox:
        return False
    if claim is None or claim.sandbox.metadata.uid != uid:
        return True
    return not (
        await entering.judge(client, claim, caller.subject, operation="logs", workspace=workspace)
    ).refusal
