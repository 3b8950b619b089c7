"""`sandgate restriction`, from outside a workspace. Inside one, the agent supplies the same command."""

from typing import Annotated

import typer

from sandgate import names
from sandgate_cli import access, options, outcome
from sandgate_cli.access import SANDBOXES, SandboxName
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure

app = options.group("End Restriction Mode.")


@app.command()
@options.shared
def disable(
    cluster: Cluster,
    sandbox: SandboxName,
    workspace: Annotated[
        str | None, typer.Option("--workspace", "-c", help="Needed if several are restricted.")
    ] = None,
) -> None:
    """End a workspace's STARTUP restriction for good, and return when its admin-only secrets are gone."""
    item = cluster.get(SANDBOXES, sandbox)
    if workspace is None:
        restricted = [name for name, is_restricted in _restrictions(item).items() if is_restricted]
        if len(restricted) != 1:
            found = (
                f"{', '.join(restricted)} are restricted"
                if restricted
                else "no running workspace is restricted"
            )
            raise Failure(f"in Sandbox {sandbox}, {found}; name one with --workspace")
        (workspace,) = restricted
    left = item["metadata"]["annotations"].get(names.UNRESTRICTED_ANNOTATION, "").split(",")
    change = {names.UNRESTRICTED_ANNOTATION: ",".join(sorted({*left, workspace} - {""}))}
    item = cluster.patch(SANDBOXES, sandbox, {"metadata": {"annotations": change}})

    def ended(state: Json) -> bool:
        return access.in_force(state) and not _restrictions(state).get(workspace)

    item = outcome.wait(cluster, SANDBOXES, item, doing="Removing the secrets", until=ended, mistakes=())
    outcome.show(cluster, item, f"workspace {workspace} of sandbox/{sandbox} has left Restriction Mode")


def _restrictions(item: Json) -> dict[str, bool]:
    return {each["name"]: each.get("restricted", False) for each in item["status"].get("workspaces", ())}
