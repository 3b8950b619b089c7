"""Where a workspace may connect: a template's `egress`, and how a Sandbox narrows it."""

import ipaddress
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from sandgate.egress import credentials, host_names, request_paths, types
from sandgate.models.base import Model, ObjectName, matching


def _check_cidr(cidr: str) -> str:
    try:
        if "%" not in cidr:
            ipaddress.ip_network(cidr)
            return cidr
    except ValueError:
        pass
    raise ValueError(
        f"{cidr[:80]!r} is not a network; write it as 10.0.0.0/8, or 10.1.2.3/32 for one address"
    )


def _not_null(value: object) -> object:
    if value is None:
        raise ValueError("is empty, which would mean no limit; write [] to allow none, or remove the field")
    return value


_NOT_NULL = BeforeValidator(_not_null)
_NULLABLE = Field(json_schema_extra={"nullable": True})

PortNumber = Annotated[int, Field(ge=1, le=65535)]
HostPattern = Annotated[str, AfterValidator(host_names.require_pattern)]
Method = Annotated[str, AfterValidator(matching(r"[A-Z][-A-Z]*", most=24, what="capitals, such as GET"))]
SecretKey = Annotated[str, AfterValidator(matching(r"[-._a-zA-Z0-9]+", most=253, what="a Secret's key"))]


class RequestRule(Model):
    methods: Annotated[
        Annotated[list[Method], Field(min_length=1, max_length=32)] | None, _NOT_NULL, _NULLABLE
    ] = None
    """Such as `GET` and `POST`. Absent: any."""
    path: Annotated[
        Annotated[str, AfterValidator(request_paths.require_glob)] | None, _NOT_NULL, _NULLABLE
    ] = None
    """A glob as in a path rule, on the decoded path without its query. Absent: any."""


class Credential(Model):
    secret: ObjectName
    """A Secret in the namespace with the label `sandgate.dev/secret: egress`."""
    key: SecretKey | None = None
    """Which of its keys. The default is `value`, or its only one."""
    header: Annotated[str, AfterValidator(credentials.require_header)] = "Authorization"
    """The header to set. One that the program sent is replaced."""
    format: Annotated[str, AfterValidator(credentials.require_format)] = "{}"
    """The header's value, with `{}` for the Secret's, such as `Bearer {}`."""


class Host(Model):
    name: HostPattern
    """A name, or `*.example.com` for all beneath one. The most specific entry that matches decides."""
    ports: Annotated[list[PortNumber], Field(min_length=1, max_length=256)] | None = None
    """Its TCP ports. The default is 80 and 443."""
    private: bool = False
    """Allow it to resolve to a loopback, link-local or private address, as a Service's name does."""
    requests: Annotated[
        Annotated[list[RequestRule], Field(max_length=types.MAX_REQUEST_RULES)] | None, _NOT_NULL, _NULLABLE
    ] = None
    """The HTTP requests that are allowed. Absent: any."""
    credential: Credential | None = None
    """A header that is added on the way out, over TLS. Only an admin may write a template that has one."""

    def to_rule(self) -> types.Host:
        requests = (
            types.RequestRule(methods=tuple(each.methods) if each.methods else None, path=each.path)
            for each in self.requests or ()
        )
        return types.Host(
            name=self.name,
            ports=tuple(self.ports or types.WEB_PORTS),
            private=self.private,
            requests=None if self.requests is None else tuple(requests),
            credential=types.Credential(**self.credential.model_dump()) if self.credential else None,
        )


class Egress(Model):
    hosts: Annotated[list[Host], Field(max_length=types.MAX_HOSTS)] | None = None
    """The hosts that may be reached by name. Edits reach running Sandboxes, and removing it allows none."""
    cidrs: Annotated[list[Annotated[str, AfterValidator(_check_cidr)]], Field(max_length=256)] | None = None
    """The networks that may be reached. Absent while `ports` is given: any."""
    ports: Annotated[list[PortNumber], Field(max_length=256)] | None = None
    """The ports that may be reached in `cidrs`. Absent while `cidrs` is given: any."""


class Narrowing(Model):
    hosts: Annotated[
        Annotated[list[HostPattern], Field(max_length=types.MAX_HOSTS)] | None, _NOT_NULL, _NULLABLE
    ] = None
    """The names to keep, of those that the template's `hosts` allow. Absent: all. Edits are live."""
