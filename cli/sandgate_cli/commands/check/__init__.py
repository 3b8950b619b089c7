"""`sandgate check`: admission's verdicts on files, with no cluster."""

import dataclasses
import pathlib
from typing import Annotated

import typer

from sandgate import Error
from sandgate_cli.cluster import Options
from sandgate_cli.output import documents, text


def command(
    given: Options,
    files: Annotated[
        list[pathlib.Path],
        typer.Argument(metavar="FILE", readable=False, help="Files, directories, or - for standard input."),
    ],
    max_permissions: Annotated[
        int, typer.Option(metavar="N", min=1, max=32, help="The chart's drives.maxPermissions.")
    ] = 3,
    strict: Annotated[bool, typer.Option("--strict", help="Exit 1 on a warning too.")] = False,
) -> None:
    """Validate manifests with no cluster."""
    from sandgate_cli.commands.check import (
        survey,  # it loads the models, which no other command should wait for
    )

    found = survey.of(files, namespace=given.namespace or "", most_permissions=max_permissions)
    if not (found.checked or found.skipped or found.findings):
        raise Error("there are no manifests to check; name YAML or JSON files, or a directory of them")
    documents.report(
        given, dataclasses.asdict(found), "\n".join(text.plain(str(each)) for each in found.findings)
    )
    warnings = sum(each.severity == "warning" for each in found.findings)
    faults = len(found.findings) - warnings
    if not given.output:
        others = f", skipped {found.skipped} of other kinds" if found.skipped else ""
        result = f"{text.count(faults, 'fault')}, {text.count(warnings, 'warning')}"
        typer.echo(f"Checked {text.count(found.checked, 'manifest')}{others}: {result}", err=True)
    if faults or (strict and warnings):
        raise typer.Exit(1)
