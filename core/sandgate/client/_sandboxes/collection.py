"""`client.sandboxes`."""

import builtins
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Unpack

from sandgate.audit import EVERY_SANDBOX
from sandgate.client import _audit
from sandgate.client._audit import AuditRecord, Moment
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._objects.namespace import Namespace
from sandgate.client._objects.resource import Resource
from sandgate.client._sandboxes import lifecycle
from sandgate.client._sandboxes.sandbox import AsyncSandbox
from sandgate.client._sandboxes.spec import SandboxFields
from sandgate.client._tasks import opening


class AsyncSandboxes:
    """The Sandboxes of the client's namespace."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    @opening
    async def create(
        self,
        name: str | None = None,
        *,
        wait: bool = True,
        timeout: float | None = None,
        keep_on_failure: bool = False,
        **fields: Unpack[SandboxFields],
    ) -> AsyncSandbox:
        """Make a Sandbox, and wait until it is Ready. Without a name, one is made up.

        If the wait fails or is interrupted it is deleted. `keep_on_failure` keeps one that may yet start, or
        whose setup failed.
        """
        made = await lifecycle.create(
            self._namespace, name, fields, wait=wait, timeout=timeout, keep=keep_on_failure
        )
        return AsyncSandbox(made, temporary=True)

    @opening
    async def get(self, name: str) -> AsyncSandbox:
        """It may be starting or paused."""
        return AsyncSandbox(Resource(self._namespace, SANDBOXES, await self._namespace.get(SANDBOXES, name)))

    @opening
    async def get_or_create(
        self, name: str, *, timeout: float | None = None, **fields: Unpack[SandboxFields]
    ) -> AsyncSandbox:
        """A Ready Sandbox of this name. One that exists is refused if its template, Drives, labels, owner or
        source differ from those given. It gets the other fields, and is resumed if it is paused.
        """
        return AsyncSandbox(await lifecycle.get_or_create(self._namespace, name, fields, timeout=timeout))

    async def list(
        self, *, labels: Mapping[str, str] | None = None, all_namespaces: bool = False
    ) -> builtins.list[AsyncSandbox]:
        """All of them, or those that have all these labels."""
        found = await self._namespace.list(SANDBOXES, labels=labels, everywhere=all_namespaces)
        return [AsyncSandbox(Resource(self._namespace, SANDBOXES, each)) for each in found["items"]]

    def audit(
        self,
        name: str | None = None,
        *,
        denied: bool = False,
        path: str | None = None,
        operation: str | Sequence[str] | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        tail: int | None = None,
        follow: bool = False,
    ) -> AsyncIterator[AuditRecord]:
        """The audit records of every Sandbox that has had this name, or of all that you may read."""
        asked = _audit.query(
            follow=follow, denied=denied, path=path, operation=operation, since=since, until=until, tail=tail
        )
        return _audit.records(self._namespace, name or EVERY_SANDBOX, asked)
