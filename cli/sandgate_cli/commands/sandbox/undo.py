"""`sandgate undo`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands import choosing
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import changes, documents, text
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    mark: Annotated[
        str | None,
        typer.Argument(
            metavar="MARK",
            show_default=False,
            help="Its number or name, or `start`. The default is the latest.",
            autocompletion=arguments.complete_mark,
        ),
    ] = None,
    only: choosing.Only = None,
    exclude: choosing.Exclude = None,
    paths: choosing.Paths = None,
    dry_run: choosing.DryRun = False,
) -> None:
    """Put a Sandbox's Drives back as they were at a mark, while it runs on. An undo can be undone."""
    with Progress("Undoing"):
        done = cluster.sandboxes.get(sandbox).undo(
            mark, only=only or None, exclude=exclude, paths=paths or None, dry_run=dry_run
        )
    whole = "" if only or exclude or paths or done.left or done.denied else "back "
    state = f"would go {whole}to" if dry_run else f"is {whole or 'partly back '}at"
    lines = [
        f"sandbox/{sandbox} {state} mark {done.mark}: {changes.summary(done.changes) or 'nothing to change'}"
    ]
    lines += changes.listed(done.changes, everything=dry_run)
    if done.left:
        lines += [
            "Left alone, since the Sandbox may not write it, or it holds what stays:",
            *(f"  {text.plain(each)}" for each in done.left),
        ]
    if done.denied:
        lines.append(f"Left alone, since its rules deny it: {text.count(done.denied, 'name')}")
    if done.before and done.changes:
        lines.append(f"To take this back: sandgate undo {sandbox} {done.before}")
    data = vars(done) | {"changes": list(map(changes.document, done.changes))}
    documents.report(cluster.options, data, "\n".join(lines))
