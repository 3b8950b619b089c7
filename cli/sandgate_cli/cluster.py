"""The client that a command line's options describe."""

import dataclasses
import math
from collections.abc import AsyncIterator, Awaitable, Iterator, Sequence
from typing import TYPE_CHECKING, Literal, TypeVar

from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._text import Json

if TYPE_CHECKING:
    from sandgate import AsyncClient, Sandbox
    from sandgate.client._drive_files.remote import Address, Remote
    from sandgate.client._objects.resource import Resource

T = TypeVar("T")

_RETRY_SECONDS = 120
_COMPLETING_SECONDS = 3


@dataclasses.dataclass(frozen=True)
class Options:
    namespace: str | None = None
    all_namespaces: bool = False
    context: str | None = None
    kubeconfig: str | None = None
    user: str | None = None
    output: Literal["json", "yaml"] | None = None
    timeout: float = 0


def async_client(given: Options, *, completing: bool = False, interactive: bool = True) -> "AsyncClient":
    """While a shell completes a word, nobody may be asked to log in, or kept waiting."""
    from sandgate import AsyncClient

    return AsyncClient(
        namespace=given.namespace,
        context=given.context,
        kubeconfig=given.kubeconfig,
        as_user=given.user,
        wait_timeout=given.timeout or math.inf,
        retry_timeout=0 if completing else given.timeout or _RETRY_SECONDS,
        interactive=interactive and not completing,
    )


class Cluster:
    """The public client, and the parts below it that `-o`, completion and progress bars need."""

    def __init__(self, options: Options, *, completing: bool = False) -> None:
        from sandgate import Drives, Sandboxes
        from sandgate.client import _portal

        self.options, self._portal = options, _portal
        self._client = async_client(options, completing=completing)
        self.namespace = self._client.namespace
        self.sandboxes, self.drives = Sandboxes(self._client.sandboxes), Drives(self._client.drives)
        self.objects = self._client._namespace
        if completing:
            self.objects.connection.silence = _COMPLETING_SECONDS

    def close(self) -> None:
        self.call(self._client.close())

    def call(self, work: Awaitable[T]) -> T:
        return self._portal.call(work)

    def iterate(self, items: AsyncIterator[T]) -> Iterator[T]:
        return self._portal.iterate(items)

    def get(self, plural: str, name: str) -> Json:
        return self.call(self.objects.get(plural, name))

    def listing(self, plural: str, *, everywhere: bool = False) -> Json:
        return self.call(self.objects.list(plural, everywhere=everywhere))

    def names(self, plural: str) -> list[str]:
        return [item["metadata"]["name"] for item in self.listing(plural)["items"]]

    def resource(self, name: str, item: Json | None = None) -> "Resource":
        """Of a Sandbox, which is read unless it is given."""
        from sandgate.client._objects.resource import Resource

        return Resource(self.objects, SANDBOXES, item or self.get(SANDBOXES, name))

    def enter(self, name: str, workspace: str | None, *, wait: bool = True) -> "Sandbox":
        """The Sandbox once it has a pod to enter, with that workspace chosen."""
        from sandgate import AsyncSandbox, Sandbox
        from sandgate.client._commands import entering

        resource = self.resource(name)
        self.call(entering.pod(resource, wait=wait))
        return Sandbox(AsyncSandbox(resource, workspace=entering.workspace(resource.item, workspace)))

    def address(self, drive: str, labels: Sequence[str] | None) -> "Address":
        from sandgate.client._drive_files.remote import Address

        return Address(self.objects, drive, ",".join(labels) if labels else None)

    def remote(self, drive: str, labels: Sequence[str] | None) -> "Remote":
        """A Drive's files. The caller needs no right to the Drive's object."""
        from sandgate.client._drive_files.remote import Remote

        return Remote(self.address(drive, labels), self._portal.Portal())
