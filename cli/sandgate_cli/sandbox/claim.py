"""What `create` and `fork` share: their options, and the Sandbox that these describe."""

import dataclasses
import enum
import pathlib
import posixpath
from collections.abc import Sequence
from typing import Annotated

import typer

from sandgate import names, quantities
from sandgate.reasons import Reason
from sandgate_cli import aclfile, options, outcome, yamlfile
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure
from sandgate_cli.sandbox import starting
from sandgate_cli.sandbox.arguments import DRIVES, SANDBOXES, TEMPLATES

# One whose setup failed is kept, for its log. Its Drives exist, even if the operator has yet to see them.
_MISTAKES = (outcome.MISTAKES - {Reason.SETUP_FAILED, Reason.DRIVE_NOT_FOUND}) | {
    Reason.MOUNT_DENIED,
    Reason.CHECKPOINT_FAILED,
}


class Mode(enum.Enum):
    SHARED = "Shared"
    COLLABORATED = "Collaborated"
    PRIVATE = "Private"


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


def _check_duration(value: str | None) -> str | None:
    try:
        if value is not None:
            quantities.to_seconds(value)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error
    return value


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
Acls = Annotated[
    pathlib.Path | None,
    typer.Option("--acls", metavar="FILE", help="A YAML list of path rules for its mounts."),
]
PauseAfter = Annotated[
    str | None,
    typer.Option(
        metavar="DURATION", help="Pause this long after each start, as 1h30m.", callback=_check_duration
    ),
]
DeleteAfter = Annotated[
    str | None,
    typer.Option(metavar="DURATION", help="Delete it at this age, as 7d.", callback=_check_duration),
]
NoWait = Annotated[bool, typer.Option("--no-wait", help="Return as soon as the cluster has accepted it.")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Claim:
    name: str
    template: str
    source: Json | None = None
    mounts: list[str] | None
    labels: list[str] | None
    env: list[str] | None
    access: Mode | None
    acls: pathlib.Path | None
    pause_after: str | None
    delete_after: str | None


def submit(cluster: Cluster, claim: Claim, *, wait: bool) -> Json:
    meta, spec = {"name": claim.name, "labels": _pairs(claim.labels)}, _spec(cluster, claim)
    if not wait:
        return cluster.create("Sandbox", SANDBOXES, meta, spec)
    # The operator would wait for a misspelt name for ever.
    if not claim.source and claim.template != names.DEFAULT_TEMPLATE:
        cluster.get(TEMPLATES, claim.template)
    for mount in spec.get("mounts", ()):
        if "drive" in mount:
            cluster.get(DRIVES, mount["drive"])
    doing = f"Starting sandbox/{claim.name}"
    try:
        return outcome.create(
            cluster, "Sandbox", SANDBOXES, meta, spec, doing=doing, until=starting.is_up, mistakes=_MISTAKES
        )
    except outcome.Refused as refusal:
        raise Failure(f"sandbox/{claim.name} cannot start, and is removed: {refusal}") from refusal


def _spec(cluster: Cluster, claim: Claim) -> Json:
    bound = (each.partition(":") for each in claim.mounts or ())
    mounts: list[Json] = [
        {"drive": drive, "mountPoint": posixpath.normpath(path)} for drive, _, path in bound
    ]
    expiry = {"pauseAfter": claim.pause_after, "deleteAfter": claim.delete_after}
    spec = {
        "template": None if claim.source else claim.template,
        "source": claim.source,
        "mounts": _with_rules(mounts, claim.acls, _declared(cluster, claim.template))
        if claim.acls
        else mounts,
        "env": [{"name": name, "value": value} for name, value in _pairs(claim.env).items()],
        "access": claim.access and {"mode": claim.access.value},
        "expiry": {field: value for field, value in expiry.items() if value},
    }
    return {field: value for field, value in spec.items() if value}


def _pairs(values: Sequence[str] | None) -> dict[str, str]:
    return dict(each.split("=", 1) for each in values or ())


def _declared(cluster: Cluster, name: str) -> list[str]:
    template = cluster.find(TEMPLATES, name)
    if template is None:
        return ["/workspace"] if name == names.DEFAULT_TEMPLATE else []
    return [each["mountPath"] for each in template.get("spec", {}).get("volumeMounts", ())]


def _with_rules(mounts: list[Json], file: pathlib.Path, declared: list[str]) -> list[Json]:
    bound = [each["mountPoint"] for each in mounts]
    paths = list(dict.fromkeys([*bound, *declared]))
    if not paths:
        raise Failure("--acls has no path to govern; check the template's name and its volumeMounts")
    try:
        rules = aclfile.read_by_mount(file, mount_paths=paths)
    except yamlfile.Invalid as error:
        raise Failure(f"cannot use --acls:\n{error}") from error
    if not rules:
        rules = dict.fromkeys(paths, ())
    # Left open, it would be more than the file allows. Closed, it would be useless.
    for path in bound:
        if path not in rules:
            raise Failure(f'{file} has no rule for {path}; add one, as {{path: "{path}/**", access: rw}}')
    unbound = [{"mountPoint": path} for path in rules if path not in bound]
    return [
        each | {"acls": [{"path": rule.path, "access": rule.access} for rule in rules[each["mountPoint"]]]}
        for each in (*mounts, *unbound)
    ]
