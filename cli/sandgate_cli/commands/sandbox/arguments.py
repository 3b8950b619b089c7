"""Arguments that several of these commands take."""

import math
from typing import Annotated, Any

import typer
import typer.core

from sandgate.client._objects.kinds import SANDBOXES
from sandgate_cli import options
from sandgate_cli.cluster import Cluster

# As with docker, so that it is not taken for the command's own status.
OWN_FAILURE = 125


def _typed_workspaces(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    status = cluster.get(SANDBOXES, typed["sandbox"])["status"] if typed.get("sandbox") else {}
    return [each["name"] for each in status.get("workspaces", ())]


def _typed_marks(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    box = cluster.enter(typed["sandbox"], None, wait=False) if typed.get("sandbox") else None
    return [each.name or each.id for each in box.marks()] if box else []


def check_seconds(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("give a number of seconds above 0")
    return value


complete_sandbox = options.names_of(SANDBOXES)
complete_mark = options.completer(_typed_marks)
SandboxName = Annotated[str, typer.Argument(metavar="SANDBOX", autocompletion=complete_sandbox)]
NewName = Annotated[str | None, typer.Argument(metavar="NAME", show_default=False)]
Workspace = Annotated[
    str | None,
    typer.Option(
        "--workspace",
        "-c",
        metavar="NAME",
        help="The default is the template's first.",
        autocompletion=options.completer(_typed_workspaces),
    ),
]


class CommandParser(typer.core.TyperCommand):
    """Options end where COMMAND begins, or `sh -c` would choose a workspace and `grep -n` a namespace."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, self._separated(args, completing=ctx.resilient_parsing))
        except typer.TyperException as error:
            error.exit_code = OWN_FAILURE
            raise

    def _separated(self, args: list[str], *, completing: bool) -> list[str]:
        flags = (each for each in self.params if isinstance(each, typer.core.TyperOption))
        valued = {name for each in flags if not each.is_flag for name in each.opts}
        words, has_sandbox = enumerate(args), False
        for index, word in words:
            if word == "--":
                break
            if not word.startswith("-"):
                if has_sandbox:
                    return [*args[:index], "--", *args[index:]]
                has_sandbox = True
            elif _needs_next_word(word, valued) and next(words, None) is None and completing:
                return args[:index]  # or the parser would give up, and forget SANDBOX
        return args


def _needs_next_word(option: str, valued: set[str]) -> bool:
    if option.startswith("--"):
        return option in valued
    # In -itc dev, the first letter that takes a value takes the rest of the word if there is any.
    takes = [f"-{letter}" in valued for letter in option[1:]]
    return any(takes) and takes.index(True) == len(takes) - 1
