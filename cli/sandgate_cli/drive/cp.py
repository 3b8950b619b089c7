"""`sandgate drive cp`."""

import contextlib
import dataclasses
import functools
import os
import sys
import time
from collections.abc import Iterator
from typing import Annotated

import typer

from sandgate_cli import progress
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive import cat, completion, location, output
from sandgate_cli.drive.api import paths
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.arguments import Labels
from sandgate_cli.drive.transfer import ends, pace, plan, pull, push, unfinished, upload
from sandgate_cli.drive.transfer.tally import Tally
from sandgate_cli.failure import Failure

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
    *sources, target = places
    _check(sources, target, exactly=exactly)
    if target == _STREAM:
        cat.command(cluster, sources, labels)
        return
    upward = location.is_remote(target)
    far = location.of_one_drive([target] if upward else sources)
    remote, tally = Remote(cluster, far[0].drive, labels), Tally()
    if sources == [_STREAM]:
        _from_input(remote, far[0], tally)
        return
    if upward:
        found, there = [ends.local_source(each) for each in sources], ends.remote_target(remote, far[0])
        copy = functools.partial(push.push, remote, tally=tally)
    else:
        tops = {each.path: remote.get(each.path) for each in far}
        found = [ends.remote_source(remote, each, tops[each.path]) for each in far]
        there = ends.local_target(target)
        copy = functools.partial(pull.pull, remote, tops=tops, tally=tally)

    near = [os.path.abspath(each) for each in (sources if upward else [target])]
    names = [each.name for each in found]
    note = unfinished.Note(
        cluster.identity, labels, upward, near, far[0].drive, [each.path for each in far], names
    )
    if note.target_was_new and there.is_directory:
        there = dataclasses.replace(there, exists=False, is_directory=False)
    pairs = plan.pairs(found, there, exactly=exactly)
    if len(pairs) > 1 or pairs[0].is_directory:
        note.write(target_exists=there.exists)
    landed = pairs[0].target if len(pairs) == 1 else there.path
    shown = remote.shown(landed) if upward else paths.shown(landed)
    if note.found:
        typer.echo(f"Resuming the copy to {shown}", err=True)
    with _resumable(), _reported(cluster, tally, shown):
        copy(pairs, skipping=skip_same or note.found)
    note.remove()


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


def _from_input(remote: Remote, place: location.Location, tally: Tally) -> None:
    there = ends.remote_target(remote, place)
    if there.is_directory or there.slashed:
        raise Failure(f"{there.shown} is a directory, and standard input has no name; add the file's")
    with _reported(remote.cluster, tally, there.shown, quiet=sys.stdin.isatty()):
        upload.stream(remote, sys.stdin.buffer, place.path, pace.Pace(), tally)


@contextlib.contextmanager
def _reported(cluster: Cluster, tally: Tally, target: str, *, quiet: bool = False) -> Iterator[None]:
    began = time.monotonic()
    with contextlib.nullcontext() if quiet else progress.Bar(f"Copying to {target}", tally.position):
        yield
    seconds = time.monotonic() - began
    if cluster.options.output or tally.files or not tally.faults:
        output.result(cluster, tally.document(seconds), tally.sentence(target, seconds))
    if tally.faults:
        raise Failure(f"{tally.faults:,} could not be copied; the warnings say why")


@contextlib.contextmanager
def _resumable() -> Iterator[None]:
    advice = "Run the same command again to go on from here."
    try:
        yield
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. {advice}", err=True)
        raise
    except Failure as error:
        raise Failure(f"{error}\n{advice}") from error
