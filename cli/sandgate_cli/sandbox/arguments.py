"""Arguments that several of these commands take."""

import random
from typing import Annotated

import typer

from sandgate_cli import options

SANDBOXES, SNAPSHOTS, TEMPLATES, DRIVES = "sandboxes", "sandboxsnapshots", "sandboxtemplates", "drives"

SandboxName = Annotated[str, typer.Argument(metavar="SANDBOX", autocompletion=options.names_of(SANDBOXES))]
NewName = Annotated[str | None, typer.Argument(metavar="NAME", show_default=False)]


def name_after(stem: str) -> str:
    """Not `generateName`: admission freezes a Sandbox's name into its identity before that is applied."""
    return f"{stem[:57].replace('.', '-')}-{''.join(random.choices('bcdfghjklmnpqrstvwxz2456789', k=5))}"
