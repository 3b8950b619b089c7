"""The CSI node plugin. It registers itself with the kubelet, and bind-mounts what a pod was assigned."""

import asyncio
import contextlib
import logging
import pathlib
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from sandgate import names
from sandgate_agent.node.csi.messages import CLASSES
from sandgate_agent.node.pods.pod import NotServed
from sandgate_agent.node.pods.registry import PodRegistry
from sandgate_agent.system import syscalls

logger = logging.getLogger(__name__)

# The kubelet and the operator hear of a scheduled pod at the same moment, so the kubelet's request may arrive
# before the Assignment.
_ASSIGNMENT_SECONDS = 10
_PUBLISH_SECONDS = 60

Method = Callable[[Any], Awaitable[dict[str, Any] | None]]


class Plugin:
    """Answers the kubelet's gRPC calls, for registration and for CSI's Node service, on one socket."""

    def __init__(self, registry: PodRegistry, *, node_name: str) -> None:
        self._registry, self._node_name = registry, node_name
        self._socket = pathlib.Path(
            registry.node.settings.kubelet_dir, "plugins_registry", f"{names.CSI_DRIVER}.sock"
        )
        self._published: set[pathlib.Path] = set()

    async def run(self) -> None:
        registration = {
            "GetInfo": _handler(self._get_info, "Empty", "PluginInfo"),
            "NotifyRegistrationStatus": _handler(self._registered, "RegistrationStatus"),
        }
        node = {
            "NodeGetInfo": _handler(self._node_info, "Empty", "NodeInfo"),
            "NodeGetCapabilities": _handler(self._no_capabilities, "Empty"),
            "NodePublishVolume": _handler(self._publish, "Publish"),
            "NodeUnpublishVolume": _handler(self._unpublish, "Unpublish"),
        }
        server = grpc.aio.server(
            handlers=[
                grpc.method_handlers_generic_handler("pluginregistration.Registration", registration),
                grpc.method_handlers_generic_handler("csi.v1.Node", node),
            ]
        )
        self._socket.unlink(missing_ok=True)
        server.add_insecure_port(f"unix://{self._socket}")
        await server.start()
        try:
            await asyncio.Event().wait()
        finally:
            await server.stop(grace=1)

    async def _get_info(self, _: Any) -> dict[str, Any]:
        return {
            "type": "CSIPlugin",
            "name": names.CSI_DRIVER,
            "endpoint": str(self._socket),
            "versions": ["1.0.0"],
        }

    async def _registered(self, status: Any) -> None:
        if status.registered:
            logger.info("Registered with the kubelet")
        else:
            logger.error("The kubelet refused the driver: %s", status.error)

    async def _node_info(self, _: Any) -> dict[str, Any]:
        segment = {"key": names.AGENT_NODE_LABEL, "value": "true"}
        return {"node_id": self._node_name, "topology": {"segments": [segment]}}

    async def _no_capabilities(self, _: Any) -> None:
        pass

    async def _publish(self, request: Any) -> None:
        context = {pair.key: pair.value for pair in request.context}
        target = pathlib.Path(request.target_path)
        # Take the pod's UID from the target, …/pods/UID/volumes/…, which only the kubelet chooses. The
        # context cannot be trusted, since the pod's author writes it.
        uid = target.parents[3].name
        try:
            pod = await asyncio.wait_for(self._registry.wait_for(uid), _ASSIGNMENT_SECONDS)
        except TimeoutError:
            raise NotServed("this pod has no Assignment; only pods made for a Sandbox are served") from None
        source = await asyncio.wait_for(pod.source_of(context.get("volume", "")), _PUBLISH_SECONDS)
        if target not in self._published:
            await asyncio.to_thread(_bind, source, target)
            self._published.add(target)

    async def _unpublish(self, request: Any) -> None:
        target = pathlib.Path(request.target_path)
        self._published.discard(target)
        await asyncio.to_thread(syscalls.unmount_all, target)
        # The pod exists until this returns, and a drain waits for that. Afterwards the node may be deleted.
        if pod := self._registry.pods.get(target.parents[3].name):
            try:
                await asyncio.wait_for(pod.finish_if_stopped(), _PUBLISH_SECONDS)
            except TimeoutError:
                raise OSError(f"the pod's last writes are not in the store: {pod.lifecycle.error}") from None
        with contextlib.suppress(FileNotFoundError):
            target.rmdir()


def _bind(source: pathlib.Path, target: pathlib.Path) -> None:
    syscalls.unmount_all(target)
    target.mkdir(exist_ok=True)
    syscalls.bind_mount(source, target)


def _handler(method: Method, request: str, response: str = "Empty") -> "grpc.RpcMethodHandler[Any, Any]":
    async def call(message: Any, context: "grpc.aio.ServicerContext[Any, Any]") -> Any:
        try:
            return CLASSES[response](**await method(message) or {})
        except NotServed as error:
            # After a code that it takes as final, the kubelet deletes its record of the volume. If the node
            # has restarted it still wants that record to unmount, and the pod can never be deleted.
            await context.abort(grpc.StatusCode.UNAVAILABLE, str(error))
        except OSError as error:
            await context.abort(grpc.StatusCode.UNAVAILABLE, repr(error))

    return grpc.unary_unary_rpc_method_handler(
        call,
        request_deserializer=CLASSES[request].FromString,
        response_serializer=CLASSES[response].SerializeToString,
    )
