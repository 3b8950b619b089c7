"""Supervised commands, for people."""

import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

from sandgate.client._sandbox_files import scripts
from sandgate.client._text import Json
from sandgate.names import SESSION_PROGRAM
from sandgate_cli.output import text

if TYPE_CHECKING:
    from sandgate.commands import Command

_LONGEST_LINE = 200


def line(args: Sequence[str], *, shell: bool, cut: bool) -> str:
    if not shell and args and args[0] == SESSION_PROGRAM:
        args = ["session", *args[1:]]
    whole = " ".join(args) if shell else shlex.join(scripts.abbreviated(args))
    return whole[:_LONGEST_LINE] + " ..." if cut or len(whole) > _LONGEST_LINE else whole


def ending(how: str | None, exit_code: int | None) -> str:
    if how == "Exited":
        return "Interrupted" if exit_code is None else f"Exited {exit_code}"
    return how or "Running"


def seconds(duration: float) -> str:
    return f"{duration:.2f}s" if duration < 10 else text.duration(duration)


def table(found: Sequence[tuple[str, "Command"]], *, names: bool, now: float) -> str:
    rows = [("SANDBOX", "ID", "WORKSPACE", "USER", "STATE", "STARTED", "TOOK", "COMMAND")]
    for sandbox, each in found:
        rows.append(
            (
                sandbox,
                each.id,
                each.workspace,
                each.user,
                "Detached" if each.detached and not each.ending else ending(each.ending, each.exit_code),
                f"{text.duration(now - each.started)} ago",
                "-" if each.duration is None else seconds(each.duration),
                line(each.args, shell=each.shell, cut=each.args_cut),
            )
        )
    return "\n".join(text.table([row if names else row[1:] for row in rows]))


def document(status: "Command") -> Json:
    import msgspec

    return dict(msgspec.json.decode(msgspec.json.encode(status)))
