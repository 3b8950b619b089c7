"""What a template's `egress` may not say, and a Sandbox's narrowing of it."""

from collections.abc import Iterable, Iterator

from sandgate.egress import policy, trust
from sandgate.models.base import EnvVar
from sandgate.models.egress import Egress
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import TemplateSpec, Workspace
from sandgate.validation import problems
from sandgate.validation.problems import Problem

_DNS_PORT = 53
_PROXY_VARIABLES = "http_proxy", "https_proxy", "all_proxy"


def in_workspace(workspace: Workspace, field: str) -> Iterator[Problem]:
    egress, at = workspace.egress, f"{field}.lockdown.egress"
    if egress is None:
        return
    if egress.hosts is None:
        yield from _open_dns(egress, at)
        return
    if egress.ports is not None and egress.cidrs is None:
        yield Problem(
            f"{at}.ports",
            "would open these ports on every address; move them into a host's entry, or add `cidrs`",
        )
    elif _DNS_PORT in (egress.ports or ()):
        message = "53 has no effect beside `hosts`, since Sandgate answers every look-up; remove it"
        yield Problem(f"{at}.ports", message, warning=True)
    yield from problems.repeats(
        (each.name for each in egress.hosts), f"{at}.hosts[{{}}].name", "list it once"
    )
    for index, host in enumerate(egress.hosts):
        entry = f"{at}.hosts[{index}]"
        if _DNS_PORT in (host.ports or ()):
            yield Problem(
                f"{entry}.ports", "53 cannot be reached, since Sandgate answers every look-up; remove it"
            )
        if host.credential and host.name.startswith("*"):
            message = f"would go to whoever has a name under {host.name}; give it to an entry with one name"
            yield Problem(f"{entry}.credential", message)
        if host.credential and host.ports == [80]:
            message = "has no effect, since it is added only over TLS; add the port 443"
            yield Problem(f"{entry}.credential", message, warning=True)
    yield from _in_env(workspace.env, f"{field}.env", [workspace])


def _open_dns(egress: Egress, at: str) -> Iterator[Problem]:
    if egress.cidrs == [] or (egress.cidrs is None and egress.ports is None):
        return
    if egress.ports is not None and _DNS_PORT in egress.ports:
        message = (
            "allows DNS, and data can leave in the names that are looked up; use `hosts`, which needs none"
        )
        yield Problem(f"{at}.ports", message, warning=True)
    elif egress.ports is None:
        message = (
            "allows every port, so data can leave through any DNS server there; list `ports`, or use `hosts`"
        )
        yield Problem(f"{at}.cidrs", message, warning=True)


def _in_env(env: Iterable[EnvVar], field: str, workspaces: list[Workspace]) -> Iterator[Problem]:
    hosts = [host for each in workspaces if each.egress for host in each.egress.hosts or ()]
    is_inspected = any(each.to_rule().is_inspected for each in hosts)
    for index, variable in enumerate(env):
        if is_inspected and variable.value != trust.VARIABLES.get(variable.name, variable.value):
            message = (
                f"with its own {variable.name}, a program will not trust hosts that have `requests` or a "
                "`credential`; remove it, and put your authority in the chart's egress.authorities"
            )
            yield Problem(f"{field}[{index}]", message, warning=True)
        elif hosts and variable.value and variable.name.lower() in _PROXY_VARIABLES:
            message = (
                "beside `hosts`, a proxy is refused or gets round them; remove it, "
                "or set the chart's egress.proxy"
            )
            yield Problem(f"{field}[{index}]", message, warning=True)


def against_template(sandbox: Sandbox, template: TemplateSpec) -> Iterator[Problem]:
    yield from _in_env(sandbox.spec.env, "spec.env", template.workspaces)
    if (kept := sandbox.spec.kept_hosts) is None:
        return
    if unbound := [each.name for each in template.workspaces if not each.has_hosts]:
        message = (
            f"does not limit workspace {', '.join(unbound)}, which has no `hosts`; "
            "give it some in the template"
        )
        yield Problem("spec.egress.hosts", message, warning=True)
    listed = [host.name for each in template.workspaces if each.egress for host in each.egress.hosts or ()]
    for index, name in enumerate(kept if len(unbound) < len(template.workspaces) else ()):
        if not any(policy.overlaps(name, each) for each in listed):
            message = (
                f"{name} stays refused, since a Sandbox can only narrow; add it to the template's `hosts`"
            )
            yield Problem(f"spec.egress.hosts[{index}]", message, warning=True)
