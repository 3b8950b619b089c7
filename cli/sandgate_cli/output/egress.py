"""A Sandbox's egress, for people and as a document."""

from typing import TYPE_CHECKING

from sandgate.client._text import Json
from sandgate_cli.output import text

if TYPE_CHECKING:
    from sandgate.egress.types import Host, HostRules
    from sandgate.explaining import View
    from sandgate.secrets import Egress

COLUMNS = "HOST", "PORTS", "REQUESTS", "CREDENTIAL", "IN THIS SANDBOX"


def document(name: str, seen: "View") -> Json:
    import msgspec

    workspaces = [
        {"name": each, "egress": msgspec.to_builtins(egress)} for each, egress in seen.egress.items()
    ]
    return {"sandbox": name, "workspaces": workspaces, "rules": seen.state}


def lines(seen: "View") -> list[str]:
    found = []
    for workspace, egress in seen.egress.items():
        found.append(f"Workspace {workspace} {summary(egress)}")
        if egress and egress.hosts and egress.hosts.hosts:
            found += [f"  {line}" for line in text.table([COLUMNS, *rows(egress.hosts)])]
    return found


def summary(egress: "Egress | None") -> str:
    if egress is None or (egress.cidrs is None and egress.ports is None):
        return "may reach anything."
    reached = ["the hosts allowed here"] if egress.hosts and egress.hosts.hosts else []
    if egress.cidrs != () and egress.ports != ():
        ports = f"the ports {', '.join(map(str, egress.ports))}" if egress.ports else "any port"
        reached.append(f"{', '.join(egress.cidrs or ['any address'])} on {ports}")
    return f"may reach {', and '.join(reached) or 'nothing'}."


def rows(rules: "HostRules") -> list[tuple[str, ...]]:
    return [
        (
            each.name + " (private)" * each.private,
            ",".join(map(str, each.ports)),
            "any" if each.requests is None else text.plain("; ".join(map(str, each.requests))) or "none",
            f"{each.credential.header} from {each.credential.secret}" if each.credential else "-",
            _kept(each, rules),
        )
        for each in rules.hosts
    ]


def _kept(host: "Host", rules: "HostRules") -> str:
    from sandgate.egress import host_names, policy

    if rules.only is None or set(host_names.patterns_of(host.name)) & set(rules.only):
        return "allowed"
    parts = [each for each in rules.only if policy.overlaps(each, host.name)]
    return f"only {', '.join(parts)}" if parts else "refused"
