"""`sandgate exec`."""

import os
from typing import Annotated, Any

import typer
import typer.core

from sandgate import names
from sandgate.reasons import STALLING, Reason
from sandgate_cli import options, outcome, text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure
from sandgate_cli.sandbox import starting
from sandgate_cli.sandbox.arguments import SANDBOXES, SandboxName

# As with docker, so that it is not taken for the command's own status.
OWN_FAILURE = 125

# It applies the Sandbox's env, which a pod from the pool was started without.
_ENTER = f"{names.LAUNCHER_PATH}/enter"
# The pod runs, and going in may be how to mend it.
_MENDABLE = Reason.SETUP_FAILED, Reason.CHECKPOINT_FAILED


class Parser(typer.core.TyperCommand):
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


def _workspaces(item: Json) -> list[str]:
    return [each["name"] for each in item["status"].get("workspaces", ())]


def _typed_workspaces(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    return _workspaces(cluster.get(SANDBOXES, typed["sandbox"])) if typed.get("sandbox") else []


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    words: Annotated[list[str] | None, typer.Argument(metavar="COMMAND", show_default=False)] = None,
    workspace: Annotated[
        str | None,
        typer.Option(
            "--workspace",
            "-c",
            metavar="NAME",
            help="The default is the template's first.",
            autocompletion=options.completer(_typed_workspaces),
        ),
    ] = None,
    stdin: Annotated[
        bool | None,
        typer.Option("--stdin/--no-stdin", "-i/-I", help="Pass standard input on.", show_default=False),
    ] = None,
    tty: Annotated[
        bool | None,
        typer.Option(
            "--tty/--no-tty",
            "-t/-T",
            help="Give it a terminal. The default is to if input and output are terminals.",
            show_default=False,
        ),
    ] = None,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Enter even while it is starting.")] = False,
) -> None:
    """Run COMMAND in a Sandbox, or a shell. Exits with its status, or 125 if it could not be run."""

    def can_enter(state: Json) -> bool:
        mendable = outcome.reason(state) in _MENDABLE
        if not mendable:
            starting.require_awake(state)
        running = "podName" in state["status"] and bool(_workspaces(state))
        if no_wait and not running:
            raise Failure(f"sandbox/{sandbox} has no running pod; see: sandgate status {sandbox}")
        return running and (no_wait or mendable or outcome.is_ready(state))

    item = cluster.get(SANDBOXES, sandbox)
    doing = f"Waiting for sandbox/{sandbox}"
    item = outcome.wait(cluster, SANDBOXES, item, doing=doing, until=can_enter, mistakes=STALLING)
    known = _workspaces(item)
    if workspace is not None and workspace not in known:
        raise Failure(f"sandbox/{sandbox} has no workspace {workspace}; choose from {', '.join(known)}")
    stdin, tty = _streams(stdin, tty, shell=not words)
    pod = item["status"]["podName"]
    raise typer.Exit(
        cluster.execute(pod, workspace or known[0], [_ENTER, *(words or ())], stdin=stdin, tty=tty)
    )


def _streams(stdin: bool | None, tty: bool | None, *, shell: bool) -> tuple[bool, bool]:
    typed = os.isatty(0)
    if tty is None:
        tty = typed and os.isatty(1) and stdin is not False
    if stdin is None:
        # A keyboard is left alone when the output is piped: a pager may be reading it.
        stdin = shell or tty == typed
    if tty and stdin and not typed:
        # A terminal would mangle the bytes, and has no end-of-file.
        text.warn("standard input is not a terminal, so the command gets no terminal")
        tty = False
    return stdin, tty
