"""`sandgate create`."""

from typing import Annotated

import typer

from sandgate import names
from sandgate_cli import options, outcome
from sandgate_cli.cluster import Cluster
from sandgate_cli.sandbox import arguments, claim, starting


def command(
    cluster: Cluster,
    name: arguments.NewName = None,
    template: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="The SandboxTemplate.", autocompletion=options.names_of(arguments.TEMPLATES)
        ),
    ] = names.DEFAULT_TEMPLATE,
    mounts: claim.Mounts = None,
    labels: claim.Labels = None,
    env: claim.Env = None,
    access: claim.Access = None,
    acls: claim.Acls = None,
    pause_after: claim.PauseAfter = None,
    delete_after: claim.DeleteAfter = None,
    no_wait: claim.NoWait = False,
) -> None:
    """Make a Sandbox, and wait until it is ready. Without NAME, one is made up."""
    wanted = claim.Claim(
        name=name or arguments.name_after("sandbox" if template == names.DEFAULT_TEMPLATE else template),
        template=template,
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
    outcome.show(cluster, item, f"sandbox/{wanted.name} {state}")
