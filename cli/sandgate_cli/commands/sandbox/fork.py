"""`sandgate fork`."""

from typing import Annotated, Any

import typer

from sandgate.client._objects.kinds import SANDBOX_SNAPSHOTS, SANDBOXES
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments, fields
from sandgate_cli.output import documents, sandboxes


def _sources(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    return cluster.names(SANDBOX_SNAPSHOTS if typed.get("snapshot") else SANDBOXES)


def command(
    cluster: Cluster,
    source: Annotated[str, typer.Argument(metavar="SOURCE", autocompletion=options.completer(_sources))],
    name: arguments.NewName = None,
    snapshot: Annotated[bool, typer.Option("--snapshot", help="SOURCE is a SandboxSnapshot.")] = False,
    mounts: fields.Mounts = None,
    draft: fields.Draft = False,
    labels: fields.Labels = None,
    env: fields.Env = None,
    access: fields.Access = None,
    acls: fields.Acls = None,
    hosts: fields.Hosts = None,
    audit: fields.Audit = None,
    pause_when_idle: fields.PauseWhenIdle = None,
    pause_after: fields.PauseAfter = None,
    delete_after: fields.DeleteAfter = None,
    no_wait: fields.NoWait = False,
) -> None:
    """Make a new Sandbox with the files and path rules of SOURCE. It has only the Drives that you give it."""
    cluster.get(SANDBOX_SNAPSHOTS if snapshot else SANDBOXES, source)
    wanted = fields.gather(
        cluster,
        {"source": {"snapshot" if snapshot else "sandbox": source}},
        mounts=mounts,
        draft=draft,
        labels=labels,
        env=env,
        access=access,
        acls=acls,
        hosts=hosts,
        audit=audit,
        pause_when_idle=pause_when_idle,
        pause_after=pause_after,
        delete_after=delete_after,
    )
    item = fields.submit(cluster, name, wanted, wait=not no_wait)
    state = "created" if no_wait else sandboxes.readiness(item)
    documents.show(cluster, item, f"sandbox/{item['metadata']['name']} {state}, a fork of {source}")
