"""`DRIVE:PATH` on the command line."""

import dataclasses
import os
import re

import typer

from sandgate_cli import text
from sandgate_cli.drive.api import paths

_DRIVE = re.compile(r"[a-z0-9]([-a-z0-9.]*[a-z0-9])?")


@dataclasses.dataclass(frozen=True)
class Location:
    drive: str
    path: bytes
    # It ended in a slash, so it has to be a directory.
    slashed: bool
    # The root, or it ended in `/.`: as a source it stands for what is in it.
    contents: bool


def is_remote(argument: str) -> bool:
    """As with scp, `./` in front makes a name with a colon local."""
    drive, colon, _ = argument.partition(":")
    # On Windows, c: is a disk.
    return bool(colon and _DRIVE.fullmatch(drive)) and not os.path.splitdrive(argument)[0]


def parse(argument: str) -> Location:
    """A Drive's name alone is its root."""
    drive, _, rest = argument.partition(":")
    if not _DRIVE.fullmatch(drive):
        raise typer.BadParameter(
            f"{text.plain(argument)} names no Drive; write DRIVE:PATH, as in project:/src"
        )
    parts = os.fsencode(rest).split(b"/")
    if b".." in parts:
        raise typer.BadParameter(f"{text.plain(argument)} has a '..'; write the path from the Drive's root")
    path = b"/" + b"/".join(part for part in parts if part not in (b"", b"."))
    return Location(drive, path, parts[-1] in (b"", b"."), path == paths.ROOT or parts[-1] == b".")


def of_one_drive(arguments: list[str]) -> list[Location]:
    found = [parse(each) for each in arguments]
    if len({each.drive for each in found}) > 1:
        raise typer.BadParameter("these are in different Drives; take one Drive at a time")
    return found
