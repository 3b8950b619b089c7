"""Who may enter a Sandbox, for people."""

from sandgate import names
from sandgate.client._text import Json


def facts(item: Json, *, remedy: bool = True) -> dict[str, str]:
    access, owner, status = item["spec"].get("access", {}), item["spec"].get("owner", "-"), item["status"]
    mode = access.get("mode", "Shared")
    invited = [owner, *access.get("users", ()), *(f"group {name}" for name in access.get("groups", ()))]
    withheld = item["metadata"].get("annotations", {}).get(names.WITHHELD_ANNOTATION)
    secrets = {"Shared": "none", "Private": "all"}.get(mode, ", ".join(access.get("secrets", ())) or "none")
    if withheld and secrets != "none":
        secrets = f"withheld: {withheld}"
        secrets += (
            f". To have them back: sandgate access confirm {item['metadata']['name']}" if remedy else ""
        )
    restricted = [each["name"] for each in status.get("workspaces", ()) if each.get("restricted")]
    return {
        "Mode": mode,
        "Owner": owner,
        "May enter": {"Shared": "every member", "Private": owner}.get(mode, ", ".join(invited)),
        "Private secrets": secrets,
    } | ({"Admins only": ", ".join(restricted)} if restricted else {})
