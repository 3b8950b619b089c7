"""What is saved of a command in the pod's tmpfs, so that the next agent goes on with it.

An agent must read what any earlier release saved. So give new fields defaults, and remove none.
"""

import logging
import pathlib
import shutil

import msgspec

from sandgate import commands, entry
from sandgate_agent.node.commands.slots import Slot

logger = logging.getLogger(__name__)

VERSION = 1
_FILE = "state"


class SavedCommand(msgspec.Struct, kw_only=True):
    """A command exists once this is saved. Its script is sent only after that, so it never runs twice."""

    version: int = VERSION
    status: commands.Command
    person: entry.Person
    # A person must be in all of these to see it.
    audiences: tuple[commands.Audience, ...]
    slot: Slot
    # By the node's monotonic clock, which runs on for as long as the tmpfs lasts.
    started: float
    time_limit: float | None = None
    input_ended: bool = True
    # How much input it had taken when it ended.
    input_bytes: int = 0
    # Why it is being killed.
    killing: commands.Ending | None = None


def save(directory: pathlib.Path, saved: SavedCommand) -> None:
    temporary = directory / f"{_FILE}.new"
    temporary.write_bytes(msgspec.json.encode(saved))
    temporary.rename(directory / _FILE)


def load_all(tmpfs: pathlib.Path) -> list[SavedCommand]:
    """Oldest first. It removes what is left of commands that were never saved."""
    found = []
    for directory in (each for each in tmpfs.glob("*") if each.is_dir()):
        try:
            found.append(decode((directory / _FILE).read_bytes()))
        except FileNotFoundError:
            shutil.rmtree(directory)
        except ValueError as error:
            logger.error("Cannot read the command in %s: %s", directory, error)
    return sorted(found, key=lambda each: each.started)


def decode(text: bytes) -> SavedCommand:
    """Raises ValueError if this agent cannot read it."""
    try:
        saved = msgspec.json.decode(text, type=SavedCommand)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error
    if saved.version != VERSION:
        raise ValueError(f"it has version {saved.version}")
    return saved
