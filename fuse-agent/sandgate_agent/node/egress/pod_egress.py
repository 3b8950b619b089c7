"""Keeps one pod's firewall, its proxy and its log of refused packets in line with its terms."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable, Iterator

import msgspec

from sandgate import assignment
from sandgate.egress import credentials
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.egress import authority, messages
from sandgate_agent.node.containers import containers, firewall
from sandgate_agent.node.egress import bundles, network, packet_log
from sandgate_agent.node.egress.listeners import Listeners
from sandgate_agent.node.egress.proxy import Proxy
from sandgate_agent.node.egress.recording import Recording
from sandgate_agent.node.host.layout import PodLayout
from sandgate_agent.node.workers.forks import ForkServer
from sandgate_agent.system import syscalls

logger = logging.getLogger(__name__)

# A workspace that keeps crashing its proxy must not keep the agent busy.
_RESTART_SECONDS = 0.2
_LOG_PAUSE_SECONDS = 0.2

Running = firewall.Running


class EgressState(msgspec.Struct, kw_only=True):
    """The saved part of a `PodEgress`."""

    # The pod's certificate authority with its key. Running programs trust it, so it outlives the agent.
    authority: bytes | None = None


class PodEgress:
    """A pod with no `egress` gets only the firewall, and one with no `hosts` no process."""

    def __init__(
        self,
        state: EgressState,
        paths: PodLayout,
        *,
        forks: ForkServer,
        settings: assignment.AgentSettings,
        processes: Callable[[], list[int]],
        save_state: Callable[[], None],
        wake: Callable[[], None],
    ) -> None:
        """`wake` asks for `apply` to be called again."""
        self._state, self._paths, self._forks, self._settings = state, paths, forks, settings
        self._firewall = firewall.Firewall(paths.root.name, blocked=settings.blocked_addresses)
        self._save_state, self._wake = save_state, wake
        self.recording = Recording(processes)
        self._namespace: int | None = None
        self._listeners: dict[str, Listeners] = {}
        self._trusting: dict[str, containers.Container] = {}
        self._proxy: Proxy | None = None
        self._log: asyncio.Task[None] | None = None
        self._has_tried_log = False

    async def apply(
        self,
        assigned: assignment.Assignment,
        running: Running,
        audit: AuditSpec | None,
        *,
        close_forwards: bool,
    ) -> None:
        """Returns once no connection is open that the terms do not allow."""
        await self._prepare(assigned.terms, running, audit)
        await self._firewall.enforce(
            assigned.terms,
            running,
            close_forwards=close_forwards,
            redirects={name: each.redirects for name, each in self._listeners.items()},
            logs=self._log is not None,
        )
        await self._configure_proxy(assigned, running)

    async def _prepare(self, terms: assignment.Terms, running: Running, audit: AuditSpec | None) -> None:
        """Open what the firewall will send to, and have the workspaces trust the pod's authority."""
        proxied = [each.name for each in terms.workspaces if each.proxied]
        if not (proxied or any(each.egress for each in terms.workspaces)) or not _any_alive(running):
            return
        self.recording.configure(audit)
        with _network_of(running) as namespace:
            if (identity := os.fstat(namespace).st_ino) != self._namespace:
                # The kubelet gives a pod a new one when it has to make the pod's sandbox again.
                await self._close()
                self._namespace = identity
            if not self._has_tried_log:
                await self._open_log(namespace)
            for name in set(proxied) - self._listeners.keys():
                self._listeners[name] = await asyncio.to_thread(syscalls.in_network, namespace, Listeners)
                await self._stop_proxy()
        if proxied and self._state.authority is None:
            self._state.authority = authority.create(terms.pod_uid)
            self._save_state()
        for name in proxied:
            if (
                (container := running.get(name)) != self._trusting.get(name)
                and container
                and self._state.authority
            ):
                added = (
                    self._settings.egress.authorities.encode(),
                    authority.certificate_of(self._state.authority),
                )
                await asyncio.to_thread(bundles.write, self._paths.launcher(name), container, *added)
                self._trusting[name] = container

    async def _configure_proxy(self, assigned: assignment.Assignment, running: Running) -> None:
        if not self._listeners or self._state.authority is None:
            return
        terms = assigned.terms
        wanted = messages.Configure(
            workspaces={
                each.name: messages.Workspace(
                    rules=each.egress.hosts,
                    credentials=assigned.credentials.get(each.name, credentials.Resolved()),
                )
                for each in terms.workspaces
                if each.egress and each.egress.hosts
            },
            authority=self._state.authority,
            search=network.search_list(terms.namespace),
            reports_allowed=terms.claim is None or terms.claim.audit != "Denials",
        )
        if self._proxy is None or self._proxy.running.done():
            if not _any_alive(running):
                return
            for each in self._listeners.values():
                each.listen()
            with _network_of(running) as namespace:
                self._proxy = proxy = await Proxy.start(
                    self._forks, namespace, self._listeners, self.recording.of_proxy
                )
            proxy.running.add_done_callback(lambda _: self._on_exit(proxy, terms))
        if self._proxy.in_force != wanted:
            await self._proxy.configure(wanted)

    async def close(self) -> None:
        await self._close()
        self.recording.close()

    async def _close(self) -> None:
        await self._stop_proxy()
        while self._listeners:
            self._listeners.popitem()[1].close()
        if self._log is not None:
            self._log.cancel()
        self._namespace, self._log, self._has_tried_log = None, None, False

    async def _stop_proxy(self) -> None:
        proxy, self._proxy = self._proxy, None
        if proxy is not None:
            await proxy.kill()

    def _on_exit(self, proxy: Proxy, terms: assignment.Terms) -> None:
        if proxy is self._proxy:
            logger.warning("The egress proxy of pod %s in %s has stopped", terms.pod_uid, terms.namespace)
            asyncio.get_running_loop().call_later(_RESTART_SECONDS, self._wake)

    async def _open_log(self, namespace: int) -> None:
        self._has_tried_log = True
        try:
            log = await asyncio.to_thread(syscalls.in_network, namespace, packet_log.open_log)
        except OSError as error:
            # The rules bind all the same, as they did before there was a log.
            logger.warning("Refused packets are not audited on this node (%s); load nfnetlink_log", error)
        else:
            self._log = asyncio.create_task(self._record_packets(log))
            self._log.add_done_callback(lambda _: log.close())

    async def _record_packets(self, log: socket.socket) -> None:
        while True:
            for packet, count in (await packet_log.read(log)).items():
                self.recording.of_firewall(packet, count)
            await asyncio.sleep(_LOG_PAUSE_SECONDS)


def _any_alive(running: Running) -> bool:
    """With none there is no way into the pod's network, and nothing in it to serve."""
    return any(map(containers.is_alive, running.values()))


@contextlib.contextmanager
def _network_of(running: Running) -> Iterator[int]:
    namespace = firewall.open_network(running.values())
    try:
        yield namespace
    finally:
        os.close(namespace)
