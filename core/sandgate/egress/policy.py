"""The verdict of a workspace's `hosts` on a name, a connection and a request."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

from sandgate.egress import host_names, request_paths, types

# Servers and the proxies before them take another method, path or host from these.
_OVERRIDING_HEADERS = frozenset(
    (
        *(b"x-http-method-override", b"x-http-method", b"x-method-override"),
        *(b"x-original-url", b"x-rewrite-url", b"x-forwarded-host", b"x-host", b"forwarded"),
    )
)
_SHOWN_RULES = 5


@dataclasses.dataclass(frozen=True, slots=True)
class Verdict:
    # Why it is refused. None if it is allowed.
    refusal: str | None
    layer: Literal["template", "sandbox"] = "template"
    # The template's entry for the name, if it has one.
    host: types.Host | None = None

    @property
    def rule(self) -> str | None:
        return self.host.name if self.host else None

    def refused(self, why: str) -> "Verdict":
        return Verdict(why, "template", self.host)


class Policy:
    def __init__(self, rules: types.HostRules) -> None:
        self.rules = rules
        self._hosts = {each.name: each for each in rules.hosts}
        self._only = None if rules.only is None else frozenset(rules.only)

    def on_name(self, name: str) -> Verdict:
        """Of a name in its canonical form. The most specific entry decides, and no other."""
        patterns = list(host_names.patterns_of(name))
        host = next((self._hosts[each] for each in patterns if each in self._hosts), None)
        if host is None:
            return Verdict(f"{name} is not among the template's egress.hosts")
        if self._only is not None and self._only.isdisjoint(patterns):
            return Verdict(f"{name} is not among the Sandbox's spec.egress.hosts", "sandbox", host)
        return Verdict(None, host=host)

    def on_connection(self, name: str, port: int) -> Verdict:
        verdict = self.on_name(name)
        if verdict.refusal is None and (host := verdict.host) and port not in host.ports:
            ports = ", ".join(map(str, host.ports[:_SHOWN_RULES]))
            return verdict.refused(f"the template's entry {host.name} has the ports {ports}, and not {port}")
        return verdict


def request_refusal(host: types.Host, method: str, path: bytes, header_names: Iterable[bytes]) -> str | None:
    """Why this request may not go to an allowed host. The path has no query."""
    if method.upper() == "CONNECT":
        return "CONNECT could lead anywhere; unset the proxy variables, since none are needed"
    if not host.is_inspected:
        return None
    if host.credential and method.upper() in ("TRACE", "TRACK"):
        return f"{method} would echo the credential"
    # CGI makes no difference between a dash and an underscore.
    if overriding := _OVERRIDING_HEADERS.intersection(
        each.lower().replace(b"_", b"-") for each in header_names
    ):
        return f"the header {min(overriding).decode()} could make it another request; leave it out"
    if host.requests is None:
        return None
    try:
        readings = request_paths.readings(path)
    except request_paths.Ambiguous as error:
        return str(error)
    globs = [each.path for each in host.requests if each.methods is None or method in each.methods]
    if all(any(glob is None or request_paths.matches(glob, each) for glob in globs) for each in readings):
        return None
    listed = "; ".join(map(str, host.requests[:_SHOWN_RULES])) + "; ..." * (len(host.requests) > _SHOWN_RULES)
    return f"the template's entry {host.name} allows {f'only {listed}' if listed else 'no request'}"


def overlaps(pattern: str, other: str) -> bool:
    """Whether some name matches both."""
    return pattern in host_names.patterns_of(other) or other in host_names.patterns_of(pattern)


def reachable(rules: types.HostRules) -> list[types.Host]:
    """The entries of which the Sandbox has kept some part."""
    return [
        host
        for host in rules.hosts
        if rules.only is None or any(overlaps(host.name, each) for each in rules.only)
    ]
