"""The Sandboxes of an eval's samples, from their creation to their deletion."""

import asyncio
import logging
from collections.abc import Iterable

from inspect_ai.util import SandboxEnvironmentConfigType

from sandgate import AsyncClient, AsyncSandbox, InvalidArgument
from sandgate.client._commands import entering
from sandgate.client._objects import handle
from sandgate.integrations import _fields
from sandgate.integrations.inspect import _config

logger = logging.getLogger(__name__)

_MANAGER = "inspect"


class Samples:
    """Those of one configuration. They share a client."""

    def __init__(self, config: _config.SandgateConfig) -> None:
        self.config = config
        self.client = AsyncClient(
            namespace=config.namespace, context=config.context, wait_timeout=config.timeout
        )
        self.boxes: dict[str, AsyncSandbox] = {}
        self._warned = False

    async def create(self) -> AsyncSandbox:
        fields = _fields.arguments(self.config, manager=_MANAGER)
        box = await self.client.sandboxes.create(handle.name_after(_MANAGER), env=self.config.env, **fields)
        self.boxes[box.uid] = box
        try:
            for name in self.config.workspaces:
                entering.workspace(box.document, name)
        except InvalidArgument:
            await self.delete(box)
            raise
        self._warn_of_sharing(box)
        return box

    async def delete(self, box: AsyncSandbox) -> None:
        """The next sample need not wait until it is gone."""
        await box.delete(wait=False)
        self.boxes.pop(box.uid, None)

    def _warn_of_sharing(self, box: AsyncSandbox) -> None:
        mounts = box.document["status"].get("mounts", ())
        written = [each["drive"] for each in mounts if each["mode"] == "read-write"]
        if written and not self._warned:
            self._warned = True
            logger.warning(
                "Samples write to Drive %s, so they take turns and see each other's changes. Run with "
                "--max-sandboxes 1, or mount it at a readOnly path and copy from it in the sample's setup.",
                written[0],
            )


_running: dict[SandboxEnvironmentConfigType | None, Samples] = {}


def of(config: SandboxEnvironmentConfigType | None) -> Samples:
    if config not in _running:
        _running[config] = Samples(_config.resolve(config))
    return _running[config]


async def finish(config: SandboxEnvironmentConfigType | None, *, delete: bool) -> None:
    if (samples := _running.pop(config, None)) is None:
        return
    async with samples.client:
        if delete:
            await _delete_all(samples.boxes.values())
            return
        for box in samples.boxes.values():
            print(f"Kept sandbox/{box.name}. To delete it: inspect sandbox cleanup sandgate {_id(box)}")


async def delete_leftovers(id: str | None) -> None:
    """`id` is NAME, NAMESPACE/NAME, or NAMESPACE/ for all there. Others' go only if they are named."""
    namespace, _, name = (id or "").rpartition("/")
    async with AsyncClient(namespace=namespace or None) as client:
        found = await client.sandboxes.list(labels={_fields.MANAGED_BY: _MANAGER})
        if name:
            chosen = [each for each in found if each.name == name]
        else:
            user = await _whoami(client)
            chosen = [each for each in found if each.document["spec"].get("owner") == user]
        if name and not chosen:
            raise SystemExit(f"Inspect has no Sandbox {name} in {client.namespace}; see: sandgate status")
        await _delete_all(chosen)
        for each in chosen:
            print(f"Deleted sandbox/{each.name}")
        if not chosen:
            print(f"Inspect has left none of your Sandboxes in {client.namespace}")


async def _delete_all(boxes: Iterable[AsyncSandbox]) -> None:
    """One that fails does not keep the others."""
    for outcome in await asyncio.gather(*(each.delete(wait=False) for each in boxes), return_exceptions=True):
        if outcome is not None:
            raise outcome


async def _whoami(client: AsyncClient) -> str:
    review = {"apiVersion": "authentication.k8s.io/v1", "kind": "SelfSubjectReview"}
    path = "/apis/authentication.k8s.io/v1/selfsubjectreviews"
    answer = await client._namespace.connection.json("POST", path, body=review)
    return str(answer["status"]["userInfo"]["username"])


def _id(box: AsyncSandbox) -> str:
    return f"{box.namespace}/{box.name}"
