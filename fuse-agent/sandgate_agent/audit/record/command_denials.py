"""Telling a supervised command what the path rules refused it.

The worker finds the command by the caller's cgroup, and appends to a file that the agent made for it. The
file's first line is the command's id, and each other line is a `Denial`.
"""

import contextlib
import os
import pathlib
import re
from collections.abc import Mapping

import msgspec

from sandgate import commands

CGROUP_PREFIX = "sandgate-command-"
FILE = "denials"

_CGROUP = re.compile(rf"/{CGROUP_PREFIX}([0-9a-f]{{16}})$".encode(), re.MULTILINE)
_MAX_BYTES = 256 << 10


def create(directory: pathlib.Path, command_id: str) -> None:
    (directory / FILE).write_text(f"{command_id}\n")


def add(commands_directory: str, pid: int, fields: Mapping[str, object]) -> str | None:
    """Note a denial for the running command that this process belongs to, if any, and return its id."""
    with contextlib.suppress(OSError):
        with open(f"/proc/{pid}/cgroup", "rb", buffering=0) as listing:
            found = _CGROUP.search(listing.read(1 << 16))
        if found is None:
            return None
        file = os.open(f"{commands_directory}/{found[1].decode()}/{FILE}", os.O_RDWR | os.O_APPEND)
        try:
            if os.fstat(file).st_size < _MAX_BYTES:
                denial = {name: fields.get(name) for name in commands.Denial.__struct_fields__}
                os.write(file, msgspec.json.encode(denial) + b"\n")
            return os.pread(file, 64, 0).partition(b"\n")[0].decode()
        finally:
            os.close(file)
    return None


def read(directory: pathlib.Path) -> tuple[tuple[commands.Denial, ...], bool]:
    """The first different denials, and whether there may have been more."""
    try:
        text = (directory / FILE).read_bytes()
    except FileNotFoundError:
        return (), False
    found, is_cut = [], len(text) >= _MAX_BYTES
    for line in dict.fromkeys(text.splitlines()[1:]):
        try:
            found.append(msgspec.json.decode(line, type=commands.Denial))
        except msgspec.DecodeError:  # a full tmpfs cut it short
            is_cut = True
    return tuple(found[: commands.MAX_DENIALS]), is_cut or len(found) > commands.MAX_DENIALS
