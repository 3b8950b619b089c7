"""`sandgate access`: who may enter a Sandbox. A change returns once it is in force."""

import uuid
from typing import Annotated

import typer

from sandgate import names
from sandgate_cli import options, outcome, text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure

SANDBOXES = "sandboxes"
SandboxName = Annotated[str, typer.Argument(metavar="SANDBOX", autocompletion=options.names_of(SANDBOXES))]

app = options.group("See and change who may enter a Sandbox.")


@app.command()
@options.shared
def show(cluster: Cluster, sandbox: SandboxName) -> None:
    """Say who may enter, and which private secrets are inside."""
    _show(cluster, cluster.get(SANDBOXES, sandbox))


@app.command()
@options.shared
def shared(cluster: Cluster, sandbox: SandboxName) -> None:
    """Let every member in. Your private secrets go first."""
    _change(cluster, sandbox, {"mode": "Shared", "users": None, "groups": None, "secrets": None})


@app.command()
@options.shared
def private(cluster: Cluster, sandbox: SandboxName) -> None:
    """Let only yourself in, and bring all your private secrets."""
    _change(cluster, sandbox, {"mode": "Private", "users": None, "groups": None, "secrets": None})


@app.command()
@options.shared
def invite(
    cluster: Cluster,
    sandbox: SandboxName,
    users: Annotated[list[str] | None, typer.Argument(metavar="USER", show_default=False)] = None,
    group: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Invite a group.")] = None,
    secret: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Keep this private secret inside.")
    ] = None,
) -> None:
    """Make it Collaborated, and add to those invited."""
    added = {"users": users or [], "groups": group or [], "secrets": secret or []}
    if not any(added.values()):
        raise Failure("name a user, a --group or a --secret")
    item = cluster.get(SANDBOXES, sandbox)
    before = item["spec"].get("access", {})
    # Lists that another mode has left behind are no invitation.
    kept = before if before.get("mode") == "Collaborated" else {}
    lists = {field: list(dict.fromkeys([*kept.get(field, ()), *new])) or None for field, new in added.items()}
    _change(cluster, sandbox, {"mode": "Collaborated"} | lists)


@app.command()
@options.shared
def confirm(cluster: Cluster, sandbox: SandboxName) -> None:
    """Bring back withheld private secrets, once you trust what others have done in the Sandbox."""
    item = cluster.get(SANDBOXES, sandbox)
    # The version, so that it cannot confirm what someone does after this look.
    meta = {
        "resourceVersion": item["metadata"]["resourceVersion"],
        "annotations": {names.CONFIRMED_ANNOTATION: str(uuid.uuid4())},
    }
    item = cluster.patch(SANDBOXES, sandbox, {"metadata": meta})

    def settled(state: Json) -> bool:
        again = names.WITHHELD_ANNOTATION in state["metadata"]["annotations"]
        return again or "secretsWithheld" not in state["status"] or "podName" not in state["status"]

    _show(
        cluster,
        outcome.wait(cluster, SANDBOXES, item, doing="Bringing the secrets back", until=settled, mistakes=()),
    )


def _change(cluster: Cluster, sandbox: str, access: Json) -> None:
    item = cluster.patch(SANDBOXES, sandbox, {"spec": {"access": access}})
    _show(
        cluster, outcome.wait(cluster, SANDBOXES, item, doing="Changing access", until=in_force, mistakes=())
    )


def in_force(item: Json) -> bool:
    rules = outcome.condition(item, "RulesApplied")
    return rules.get("status") == "True" or (bool(rules) and "podName" not in item["status"])


def _show(cluster: Cluster, item: Json) -> None:
    rows = [(f"{name}:", value) for name, value in facts(item).items()]
    outcome.show(cluster, item, "\n".join(text.table(rows, gap=1)))


def facts(item: Json) -> dict[str, str]:
    access, owner, status = item["spec"].get("access", {}), item["spec"].get("owner", "-"), item["status"]
    mode = access.get("mode", "Shared")
    invited = [owner, *access.get("users", ()), *(f"group {name}" for name in access.get("groups", ()))]
    withheld = item["metadata"].get("annotations", {}).get(names.WITHHELD_ANNOTATION)
    secrets = {"Shared": "none", "Private": "all"}.get(mode, ", ".join(access.get("secrets", ())) or "none")
    if withheld and secrets != "none":
        secrets = (
            f"withheld: {withheld}. To have them back: sandgate access confirm {item['metadata']['name']}"
        )
    restricted = [each["name"] for each in status.get("workspaces", ()) if each.get("restricted")]
    return {
        "Mode": mode,
        "Owner": owner,
        "May enter": {"Shared": "every member", "Private": owner}.get(mode, ", ".join(invited)),
        "Private secrets": secrets,
    } | ({"Admins only": ", ".join(restricted)} if restricted else {})
