"""The fields that commands add to audit records."""

from collections.abc import Sequence

import msgspec

from sandgate import commands

Fields = dict[str, object]


def of_start(status: commands.Command, audience: commands.Audience) -> Fields:
    named = {"commandId": status.id, "shell": status.shell, "label": status.label}
    return named | _arguments(status.workspace, status.args, status.args_cut, status.cwd, audience)


def of_exec(workspace: str, args: Sequence[str], cwd: str | None, audience: commands.Audience) -> Fields:
    return _arguments(workspace, *commands.shown_arguments(args), cwd, audience)


def of_exit(status: commands.Command) -> Fields:
    ended = {
        "ending": status.ending,
        "exitCode": status.exit_code,
        "duration": round(status.duration or 0, 3),
    }
    return {"commandId": status.id, **ended}


def _arguments(
    workspace: str, args: Sequence[str], is_cut: bool, cwd: str | None, audience: commands.Audience
) -> Fields:
    """The operator takes `audience` out, and `args` too for a reader who is not in it."""
    shown = {"workspace": workspace, "args": args, "argsCut": is_cut, "cwd": cwd}
    return shown | {"audience": msgspec.to_builtins(audience)}
