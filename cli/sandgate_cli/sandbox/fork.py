"""`sandgate fork`."""

from typing import Annotated, Any

import typer

from sandgate import names
from sandgate_cli import options, outcome
from sandgate_cli.cluster import Cluster
from sandgate_cli.sandbox import arguments, claim, starting
from sandgate_cli.sandbox.arguments import SANDBOXES, SNAPSHOTS


def _sources(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    return cluster.list_names(SNAPSHOTS if typed.get("snapshot") else SANDBOXES)


def command(
    cluster: Cluster,
    source: Annotated[str, typer.Argument(metavar="SOURCE", autocompletion=options.completer(_sources))],
    name: arguments.NewName = None,
    snapshot: Annotated[bool, typer.Option("--snapshot", help="SOURCE is a SandboxSnapshot.")] = False,
    mounts: claim.Mounts = None,
    labels: claim.Labels = None,
    env: claim.Env = None,
    access: claim.Access = None,
    acls: claim.Acls = None,
    pause_after: claim.PauseAfter = None,
    delete_after: claim.DeleteAfter = None,
    no_wait: claim.NoWait = False,
) -> None:
    """Make a new Sandbox with the files of SOURCE. It has only the Drives that you give it."""
    original = cluster.get(SNAPSHOTS if snapshot else SANDBOXES, source)
    wanted = claim.Claim(
        name=name or arguments.name_after(source),
        template=original["status" if snapshot else "spec"].get("template", names.DEFAULT_TEMPLATE),
        source={"snapshot" if snapshot else "sandbox": source},
        mounts=mounts,
        labels=labels,
        env=env,
        access=access,
        acls=acls,
        pause_after=pause_after,
        delete_after=delete_after,
    )
    item = claim.submit(cluster, wanted, wait=not no_wait)
    state = "created" if no_wait else f"is ready{starting.origin(item)}"
    outcome.show(cluster, item, f"sandbox/{wanted.name} {state}, a fork of {source}")
