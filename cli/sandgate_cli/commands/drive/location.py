"""`DRIVE:PATH` on the command line."""

import dataclasses
import os
import re

import typer

from sandgate import Error
from sandgate.client._files import paths
from sandgate_cli.output import text

_DRIVE = re.compile(r"[a-z0-9]([-a-z0-9.]*[a-z0-9])?")


@dataclasses.dataclass(frozen=True)
class Location(paths.Place):
    drive: str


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
    try:
        place = paths.in_drive(os.fsencode(rest))
    except Error as error:
        raise typer.BadParameter(f"{drive}:{error}") from error
    return Location(place.path, place.slashed, place.contents, drive)


def of_one_drive(arguments: list[str]) -> list[Location]:
    found = [parse(each) for each in arguments]
    if len({each.drive for each in found}) > 1:
        raise typer.BadParameter("these are in different Drives; take one Drive at a time")
    return found
