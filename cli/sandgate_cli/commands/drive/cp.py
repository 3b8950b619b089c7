"""`sandgate drive cp`."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Annotated

import typer

from sandgate import Error
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import cat, completion, location
from sandgate_cli.commands.drive.arguments import Labels
from sandgate_cli.output import copies

_STREAM = "-"


def command(
    cluster: Cluster,
    places: Annotated[
        list[str], typer.Argument(metavar="SOURCE... TARGET", autocompletion=completion.completer(local=True))
    ],
    exactly: Annotated[
        bool,
        typer.Option("--no-target-directory", "-T", help="Copy onto TARGET, and not into it."),
    ] = False,
    skip_same: Annotated[
        bool, typer.Option("--skip-same", help="Skip files whose size, mtime and mode are there already.")
    ] = False,
    recursive: Annotated[bool, typer.Option("-r", "-R", "-a", hidden=True)] = False,  # for habit's sake
    labels: Labels = None,
) -> None:
    """Copy files and trees to or from DRIVE:PATH. - is standard input or output.

    Modes, mtimes and symlinks are kept. After an interruption, run it again to go on.
    """
    from sandgate.client._drive_files import copying
    from sandgate.client._files import ends

    *sources, target = places
    _check(sources, target, exactly=exactly)
    if target == _STREAM:
        cat.command(cluster, sources, labels)
        return
    upward = location.is_remote(target)
    far = location.of_one_drive([target] if upward else sources)
    remote = cluster.remote(far[0].drive, labels)
    if sources == [_STREAM]:
        there = ends.remote_target(far[0], remote.find(far[0].path), remote.shown(far[0].path))
        if there.is_directory or there.slashed:
            raise Error(f"{there.shown} is a directory, and standard input has no name; add the file's")
        with copies.reported(cluster, there.shown, quiet=sys.stdin.isatty()) as counts:
            copying.write(remote, sys.stdin.buffer, there.path, counts)
        return
    copy = copying.Copy(
        remote, sources if upward else [target], far, upward=upward, exactly=exactly, resumable=True
    )
    if copy.resumes:
        typer.echo(f"Resuming the copy to {copy.shown}", err=True)
    with _resumable(), copies.reported(cluster, copy.shown) as counts:
        copy.run(counts, skip_same=skip_same)


def _check(sources: list[str], target: str, *, exactly: bool) -> None:
    remote = [location.is_remote(each) for each in sources]
    if not sources or "" in (*sources, target):
        raise typer.BadParameter("give a source and a target, as in: ./src project:/src")
    if location.is_remote(target) and any(remote):
        raise typer.BadParameter(
            "both ends are in Drives; copy through a local directory, or see `drive fork`"
        )
    if not location.is_remote(target) and not all(remote):
        raise typer.BadParameter("write the target, or else every source, as DRIVE:PATH")
    if len(sources) > 1 and (exactly or _STREAM in sources):
        raise typer.BadParameter("with - or -T there can be only one source")


@contextlib.contextmanager
def _resumable() -> Iterator[None]:
    advice = "Run the same command again to go on from here."
    try:
        yield
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. {advice}", err=True)
        raise
    except Error as error:
        raise Error(f"{error}\n{advice}") from error
