"""`sandgate cp`."""

import os
import sys
from typing import Annotated

import typer

from sandgate import Error
from sandgate.client._files import paths
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import location
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import copies, stdout, streams
from sandgate_cli.output.progress import Progress

_STREAM = "-"


def command(
    cluster: Cluster,
    places: Annotated[list[str], typer.Argument(metavar="SOURCE... TARGET")],
    exactly: Annotated[
        bool, typer.Option("--no-target-directory", "-T", help="Copy onto TARGET, and not into it.")
    ] = False,
    recursive: Annotated[bool, typer.Option("-r", "-R", "-a", hidden=True)] = False,  # for habit's sake
    workspace: arguments.Workspace = None,
) -> None:
    """Copy files and trees to or from SANDBOX:PATH, under its path rules. - is standard input or output."""
    from sandgate.client import _portal
    from sandgate.client._commands import entering
    from sandgate.client._files.errors import FileError
    from sandgate.client._sandbox_files import copying, download
    from sandgate.client._sandbox_files.workspace import Workspace

    *sources, target = places
    upward = location.is_remote(target)
    name, far = _far_end(sources, target, upward=upward, exactly=exactly)
    with Progress(f"Waiting for sandbox/{name}"):
        resource = cluster.resource(name)
        cluster.call(entering.pod(resource))
    files, portal = Workspace(resource, entering.workspace(resource.item, workspace)), _portal.Portal()
    try:
        with streams.exiting_on("SIGTERM", "SIGHUP"):
            if target == _STREAM:
                for place in far:
                    with download.open_file(files, portal, place.path) as content:
                        for piece in content.pieces():
                            stdout.write(piece)
            elif sources == [_STREAM]:
                with copies.reported(cluster, files.shown(far[0].path), quiet=sys.stdin.isatty()) as counts:
                    copying.write(files, portal, streams.read_input(), far[0], counts)
            else:
                near = sources if upward else [target]
                copy = copying.Copy(files, portal, near, far, upward=upward, exactly=exactly)
                with copies.reported(cluster, copy.shown) as counts:
                    copy.run(counts)
    except FileError as error:
        # What a script says names no path.
        is_named = paths.shown(error.path) in str(error)
        raise error if is_named else Error(f"{files.shown(error.path)}: {error}") from None


def _far_end(
    sources: list[str], target: str, *, upward: bool, exactly: bool
) -> tuple[str, list[paths.Place]]:
    remote = [location.is_remote(each) for each in sources]
    if not sources or "" in (*sources, target):
        raise typer.BadParameter("give a source and a target, as in: ./src fix-login:/workspace")
    if upward and any(remote):
        raise typer.BadParameter("both ends are in Sandboxes; copy through a local directory, or use run")
    if not upward and not all(remote):
        raise typer.BadParameter("write the target, or else every source, as SANDBOX:PATH")
    if len(sources) > 1 and (exactly or _STREAM in sources):
        raise typer.BadParameter("with - or -T there can be only one source")
    found = [each.partition(":") for each in ([target] if upward else sources)]
    if len({name for name, _, _ in found}) > 1:
        raise typer.BadParameter("these are in different Sandboxes; take one Sandbox at a time")
    return found[0][0], [paths.in_sandbox(os.fsencode(path or ".")) for _, _, path in found]
