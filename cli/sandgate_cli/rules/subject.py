"""The Sandbox whose rules are asked about. The models load only when it is read."""

import contextlib
import posixpath
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sandgate.reasons import Blocked
from sandgate_cli import options
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure, Rejected
from sandgate_cli.sandbox.arguments import DRIVES, SANDBOXES, TEMPLATES

if TYPE_CHECKING:
    from sandgate.explaining import Mount, View

STATES = {
    "Pending": "The latest rules are not applied yet, so the pod may still obey the ones before.",
    "NoPod": "The Sandbox has no pod now. This is what its next one gets.",
}
OUT_OF_DATE = "The Drive has changed since this grant was given. The next pod may get another."


def view(cluster: Cluster, item: Json) -> "View":
    from sandgate import claims, explaining
    from sandgate.models.drive import Drive
    from sandgate.models.sandbox import Sandbox
    from sandgate.models.template import SandboxTemplate
    from sandgate.validation import problems, shape

    name = item["metadata"]["name"]
    try:
        claim = claims.Stamped.of(shape.parse(Sandbox, item))
        spec, live = claim.sandbox.spec, None
        # The Sandbox has a copy, which is in force if the template is gone or invalid, and is close behind.
        with contextlib.suppress(problems.Invalid, *([Rejected] if claim.template else [])):
            if claim.template or not spec.may_inherit_template:
                found = cluster.find(TEMPLATES, spec.template)
                live = shape.parse(SandboxTemplate, found) if found else None
        wanted = [] if claim.placement.pod else [each.drive for each in spec.mounts if each.drive]
        drives = {each: shape.parse(Drive, found) for each in wanted if (found := cluster.find(DRIVES, each))}
        return explaining.view(claim, live, drives)
    except Blocked as error:
        raise Failure(f"the paths of sandbox/{name} are not known: {error}") from error
    except (problems.Invalid, ValueError) as error:
        raise Failure(f"cannot read sandbox/{name}; mend it, or upgrade this command:\n{error}") from error


def mounts(seen: "View", path: str | None) -> list["Mount"]:
    """The one at this path, or all."""
    if not seen.mounts:
        raise Failure("its template declares no path, so there is nothing for rules to govern")
    found = [each for each in seen.mounts if path is None or posixpath.normpath(path) == each.path]
    if not found:
        raise Failure(f"it has no mount at {path!r}; use {' or '.join(each.path for each in seen.mounts)}")
    return found


def typed(cluster: Cluster, arguments: dict[str, Any]) -> "View":
    """Of the line that the shell is completing."""
    if not arguments.get("sandbox"):
        raise Failure("name a Sandbox first")
    return view(cluster, cluster.get(SANDBOXES, arguments["sandbox"]))


complete_mount = options.completer(lambda *line: [each.path for each in typed(*line).mounts])
MountPath = Annotated[
    str | None, typer.Argument(metavar="MOUNT", show_default=False, autocompletion=complete_mount)
]
