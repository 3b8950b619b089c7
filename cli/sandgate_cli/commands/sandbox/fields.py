"""What `create`, `fork` and `mcp` share: their options, and the Sandbox that these describe."""

import enum
import pathlib
import posixpath
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from sandgate import Error, quantities
from sandgate.client._objects.kinds import DRIVES, TEMPLATES
from sandgate.client._text import Json
from sandgate.rules.types import Rule
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import rules
from sandgate_cli.output.progress import Progress
from sandgate_cli.readers import aclfile, yamlfile

if TYPE_CHECKING:
    from sandgate import SandboxFields


class Mode(enum.Enum):
    SHARED = "Shared"
    COLLABORATED = "Collaborated"
    PRIVATE = "Private"


class AuditLevel(enum.Enum):
    DENIALS = "Denials"
    WRITES = "Writes"
    ALL = "All"


def _check_mounts(values: list[str] | None) -> list[str] | None:
    for value in values or ():
        drive, _, path = value.partition(":")
        if not drive or not path.startswith("/"):
            raise typer.BadParameter(f"{value!r} is not DRIVE:PATH; write it as project:/workspace")
    return values


def _check_pairs(values: list[str] | None) -> list[str] | None:
    for value in values or ():
        if value.find("=") < 1:
            raise typer.BadParameter(f"{value!r} is not KEY=VALUE")
    return values


def check_duration(value: str | None) -> str | None:
    try:
        if value is not None:
            quantities.to_seconds(value)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error
    return value


Template = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The SandboxTemplate.", autocompletion=options.names_of(TEMPLATES)),
]
Mounts = Annotated[
    list[str] | None,
    typer.Option(
        "--mount",
        metavar="DRIVE:PATH",
        help="Mount a Drive at one of the template's paths. May be repeated.",
        callback=_check_mounts,
        autocompletion=options.names_of(DRIVES),
    ),
]
Draft = Annotated[
    bool, typer.Option("--draft", help="Write to a draft of each Drive, to be reviewed and merged.")
]
Labels = Annotated[
    list[str] | None,
    typer.Option(
        "--label",
        "-l",
        metavar="KEY=VALUE",
        help="Part of its identity. May be repeated.",
        callback=_check_pairs,
    ),
]
Env = Annotated[
    list[str] | None,
    typer.Option(
        "--env", "-e", metavar="KEY=VALUE", help="A variable for it. May be repeated.", callback=_check_pairs
    ),
]
Access = Annotated[Mode | None, typer.Option("--access", case_sensitive=False, help="Who may enter.")]
Audit = Annotated[
    AuditLevel | None, typer.Option("--audit", case_sensitive=False, help="What the audit log records.")
]
Acls = Annotated[
    pathlib.Path | None,
    typer.Option("--acls", metavar="FILE", help="A YAML list of path rules for its mounts."),
]
Hosts = Annotated[
    list[str] | None,
    typer.Option("--host", metavar="NAME", help="Keep only this of the template's hosts. May be repeated."),
]
PauseAfter = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION", help="Pause this long after each start, as 1h30m.", callback=check_duration
    ),
]
PauseWhenIdle = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION",
        help="Pause after this long unused, as 30m. Its next use wakes it.",
        callback=check_duration,
    ),
]
DeleteAfter = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="Delete it at this age, as 7d.", callback=check_duration),
]
NoWait = Annotated[bool, typer.Option("--no-wait", help="Return as soon as the cluster has accepted it.")]


def gather(
    cluster: Cluster,
    origin: "SandboxFields",
    *,
    mounts: list[str] | None,
    draft: bool,
    labels: list[str] | None,
    env: list[str] | None,
    access: Mode | None,
    acls: pathlib.Path | None,
    hosts: list[str] | None,
    audit: AuditLevel | None = None,
    pause_when_idle: str | None = None,
    pause_after: str | None = None,
    delete_after: str | None,
) -> "SandboxFields":
    """`origin` has the template or the source."""
    bound = [
        {"drive": drive, "mountPoint": posixpath.normpath(path)}
        for drive, _, path in (each.partition(":") for each in mounts or ())
    ]
    return origin | {
        "mounts": bound or None,
        "draft": draft or None,
        "labels": pairs(labels),
        "env": pairs(env) or None,
        "access": access.value if access else None,
        "acls": _rules(cluster, acls, origin, [each["mountPoint"] for each in bound]) if acls else None,
        "hosts": hosts or None,
        "audit": audit.value if audit else None,
        "pause_when_idle": pause_when_idle,
        "pause_after": pause_after,
        "delete_after": delete_after,
    }


def submit(cluster: Cluster, name: str | None, wanted: "SandboxFields", *, wait: bool) -> Json:
    from sandgate.client._sandboxes import spec

    if wait:
        require_named(cluster, wanted)
    name = name or spec.name_for(wanted)
    with Progress(f"Starting sandbox/{name}"):
        item = cluster.sandboxes.create(name, wait=wait, keep_on_failure=True, **wanted).document
    if wait:
        rules.warn_of_advice(cluster, cluster.resource(name, item))
    return item


def require_named(cluster: Cluster, wanted: "SandboxFields") -> None:
    """So that a misspelt name makes nothing at all."""
    from sandgate.client._sandboxes import lifecycle

    cluster.call(lifecycle.require_named(cluster.objects, _stated(wanted)))


def pairs(values: Sequence[str] | None) -> dict[str, str]:
    return dict(each.split("=", 1) for each in values or ())


def _stated(wanted: "SandboxFields") -> Json:
    return {key: value for key, value in wanted.items() if value is not None}


def _rules(cluster: Cluster, file: pathlib.Path, origin: "SandboxFields", bound: list[str]) -> list[Rule]:
    from sandgate.client._sandboxes import spec

    declared = cluster.call(spec.mount_paths(cluster.objects, _stated(origin)))
    if not (mount_paths := list(dict.fromkeys([*bound, *declared]))):
        raise Error("--acls has no path to govern; check the template's name and its volumeMounts")
    try:
        return [
            rule for each in aclfile.read_by_mount(file, mount_paths=mount_paths).values() for rule in each
        ]
    except yamlfile.Invalid as error:
        raise Error(f"cannot use --acls:\n{error}") from error
