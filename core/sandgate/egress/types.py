"""A workspace's `hosts` as they travel from the operator to a proxy. They are saved in the pod state."""

import msgspec

MAX_HOSTS = 256
MAX_REQUEST_RULES = 64
WEB_PORTS = 80, 443


class RequestRule(msgspec.Struct, frozen=True, kw_only=True):
    """None stands for any method, or any path."""

    methods: tuple[str, ...] | None = None
    path: str | None = None

    def __str__(self) -> str:
        return f"{','.join(self.methods or ['*'])} {self.path or '/**'}"


class Credential(msgspec.Struct, frozen=True, kw_only=True):
    """Which value goes into which header. The value itself travels apart from the terms."""

    secret: str
    key: str | None = None
    header: str = "Authorization"
    format: str = "{}"


class Host(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    ports: tuple[int, ...] = WEB_PORTS
    private: bool = False
    requests: tuple[RequestRule, ...] | None = None
    credential: Credential | None = None

    @property
    def is_inspected(self) -> bool:
        """Whether its TLS is ended, so that each request can be judged or changed."""
        return self.requests is not None or self.credential is not None


class HostRules(msgspec.Struct, frozen=True, kw_only=True):
    """The template's hosts, and the names that the Sandbox narrows them to, if it does."""

    hosts: tuple[Host, ...] = ()
    only: tuple[str, ...] | None = None
