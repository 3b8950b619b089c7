"""`sandgate upgrade`."""

import sys
from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask, even at a terminal.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what it would drop.")] = False,
) -> None:
    """Move a Sandbox to its template as that is now, with its home directory and Drives."""
    box = cluster.sandboxes.get(sandbox)
    if dry_run or (sys.stdin.isatty() and not yes):
        losses = box.upgrade_losses()
        said = "\n".join(["After a snapshot, an upgrade drops:", *(f"  {each}" for each in losses)])
        if dry_run:
            documents.report(cluster.options, {"sandbox": sandbox, "drops": losses}, said)
            return
        typer.confirm(f"{said}\nGo on?", abort=True, err=True)
    with Progress("Upgrading"):
        snapshot = box.upgrade()
    done = (
        "is upgraded, and runs its setup when it is resumed"
        if box.document["spec"].get("paused")
        else "is upgraded"
    )
    back = f". To go back: sandgate restore {sandbox} {snapshot}" if snapshot else ""
    documents.show(cluster, box.document, f"sandbox/{sandbox} {done}{back}")
