"""Where everything starts."""

import os
from typing import Self

from sandgate.client import _usage
from sandgate.client._drives.collection import AsyncDrives
from sandgate.client._http import kubeconfig as kubeconfigs
from sandgate.client._http.connection import Connection
from sandgate.client._objects.namespace import Namespace
from sandgate.client._sandboxes.collection import AsyncSandboxes
from sandgate.client._secrets import AsyncSecrets
from sandgate.usage import Usage


class AsyncClient:
    """Sandboxes and Drives in one namespace. It may be shared by threads, and by event loops."""

    def __init__(
        self,
        *,
        namespace: str | None = None,
        context: str | None = None,
        kubeconfig: str | os.PathLike[str] | None = None,
        as_user: str | None = None,
        wait_timeout: float = 600,
        retry_timeout: float = 120,
        interactive: bool = True,
    ) -> None:
        """It finds the cluster as kubectl does, or in a pod uses the service account.

        `wait_timeout` limits each wait for the operator, and `retry_timeout` the retries in an outage.
        Unless `interactive`, a credential plugin gets no terminal.
        """
        chosen = kubeconfigs.load(os.fspath(kubeconfig) if kubeconfig else None, context)
        connection = Connection(chosen, as_user=as_user, interactive=interactive, retry_timeout=retry_timeout)
        self._namespace = Namespace(connection, namespace or chosen.namespace, wait_timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self.close()

    @property
    def namespace(self) -> str:
        return self._namespace.name

    @property
    def sandboxes(self) -> AsyncSandboxes:
        return AsyncSandboxes(self._namespace)

    @property
    def drives(self) -> AsyncDrives:
        return AsyncDrives(self._namespace)

    @property
    def secrets(self) -> AsyncSecrets:
        return AsyncSecrets(self._namespace)

    async def usage(self) -> Usage:
        """The CPU, memory and storage in use now, by Sandbox and by owner."""
        return await _usage.read(self._namespace)

    async def close(self) -> None:
        """Kill its commands that are not detached, and close its forwards and connections."""
        await self._namespace.connection.close()
