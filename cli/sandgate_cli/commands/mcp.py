"""`sandgate mcp`."""

from typing import Annotated

import typer

from sandgate import Error
from sandgate_cli import cluster as clusters
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments, fields


def command(
    cluster: Cluster,
    sandbox: Annotated[
        str | None,
        typer.Argument(
            metavar="SANDBOX",
            show_default=False,
            help="Without it, the server makes one as the options describe, and deletes it when it ends.",
            autocompletion=arguments.complete_sandbox,
        ),
    ] = None,
    workspace: arguments.Workspace = None,
    time_limit: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", callback=arguments.check_seconds, help="The longest that one command may take."
        ),
    ] = 600,
    template: fields.Template = None,
    mounts: fields.Mounts = None,
    draft: fields.Draft = False,
    labels: fields.Labels = None,
    env: fields.Env = None,
    access: fields.Access = None,
    acls: fields.Acls = None,
    hosts: fields.Hosts = None,
    delete_after: fields.DeleteAfter = None,
) -> None:
    """Serve a Sandbox to a model, as an MCP server on standard input and output."""
    if sandbox and any((template, mounts, draft, labels, env, access, acls, delete_after)):
        raise typer.BadParameter("those options describe a new Sandbox; leave them out, or leave out SANDBOX")
    if str(acls) == "-":
        raise typer.BadParameter("standard input carries the protocol; give --acls a file")
    try:
        from sandgate.integrations import mcp
    except ImportError as error:
        raise Error(str(error)) from error

    wanted = None
    if sandbox is None:
        wanted = fields.gather(
            cluster,
            {"template": template},
            mounts=mounts,
            draft=draft,
            labels=labels,
            env=env,
            access=access,
            acls=acls,
            hosts=hosts,
            delete_after=delete_after,
        )
        fields.require_named(cluster, wanted)
    client = clusters.async_client(cluster.options)
    mcp.serve(client, sandbox, create=wanted, workspace=workspace, time_limit=time_limit)
