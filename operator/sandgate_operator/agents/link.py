"""The connection to one node's agent: requests to it, and its stream of reports."""

import asyncio
import contextlib
import logging
import ssl
import urllib.parse
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import aiohttp
import msgspec
import yarl

from sandgate import assignment, audit, checkpoints, files, names, storage, usage
from sandgate.egress.credentials import Resolved
from sandgate.secrets import Secret

logger = logging.getLogger(__name__)

T = TypeVar("T")

_REQUEST = aiohttp.ClientTimeout(total=45, sock_connect=3)
# A slow request has no time limit. If the agent's node dies, it ends when the stream of reports does.
_SLOW = aiohttp.ClientTimeout(total=None, sock_connect=3)
# By this time the API server has given up on the data API's request.
_TRANSFER = aiohttp.ClientTimeout(total=70, sock_connect=3)
# The agent sends a heartbeat every 5 seconds.
_STREAM = aiohttp.ClientTimeout(total=None, sock_connect=3, sock_read=15)


class AgentError(Exception):
    """The agent could not do what was asked, or did not answer."""

    def __init__(self, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        # If the agent refused, asking again will not help.
        self.refused = refused


class AgentLink:
    """A client of one agent. `reports` has its latest report on each pod, by the pod's UID."""

    def __init__(
        self,
        node: str,
        address: str,
        *,
        tls: ssl.SSLContext,
        on_report: Callable[["AgentLink", assignment.Report], None],
        on_state_change: Callable[[], None],
    ) -> None:
        self.node, self.address = node, address
        self.connected = False
        # Until the first attempt has ended, `connected` says nothing of the agent.
        self.attempted = asyncio.Event()
        # What the agent last said about itself and its store.
        self.news = assignment.News()
        self.reports: dict[str, assignment.Report] = {}
        self._sent_revisions: dict[str, int] = {}
        self._news_arrived = asyncio.Condition()
        self._on_report, self._on_state_change = on_report, on_state_change
        host = f"[{address}]" if ":" in address else address
        self._url, self._tls = f"https://{host}:{names.AGENT_PORT}", tls
        self._session = self._new_session()
        # Transfers have their own connections, so that they cannot delay an Assignment, and small buffers.
        self._transfer_session = aiohttp.ClientSession(
            self._url,
            connector=aiohttp.TCPConnector(ssl=tls, limit=0),
            timeout=_TRANSFER,
            auto_decompress=False,
        )

    def _new_session(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            self._url, connector=aiohttp.TCPConnector(ssl=self._tls), read_bufsize=2**24
        )

    def current_report(self, pod_uid: str) -> assignment.Report | None:
        """The pod's report, or None if the agent has yet to answer the last Assignment that was sent."""
        report = self.reports.get(pod_uid)
        return report if report and report.revision >= self._sent_revisions.get(pod_uid, 0) else None

    async def assign(
        self,
        terms: assignment.Terms,
        *,
        token: str = "",
        secrets: tuple[Secret, ...] = (),
        credentials: dict[str, Resolved] | None = None,
        checkpoint: checkpoints.Checkpoint | None = None,
        tentative: bool = False,
    ) -> None:
        uid = terms.pod_uid
        known = self.reports[uid].revision if uid in self.reports else 0
        self._sent_revisions[uid] = max(known, self._sent_revisions.get(uid, 0)) + 1
        body = assignment.Assignment(
            terms=terms,
            revision=self._sent_revisions[uid],
            token=token,
            secrets=secrets,
            credentials=credentials or {},
            checkpoint=checkpoint,
            tentative=tentative,
        )
        await self._request("PUT", ("pods", uid), body)
        if not await self.wait_for_report(uid, lambda report: True, seconds=5):
            raise AgentError(f"the agent on {self.node} did not report on the pod")

    async def wait_for_report(
        self, pod_uid: str, holds: Callable[[assignment.Report], bool], *, seconds: float
    ) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds), self._news_arrived:
                await self._news_arrived.wait_for(
                    lambda: (report := self.current_report(pod_uid)) and holds(report)
                )
                return True
        return False

    async def checkpoint(self, pod_uid: str) -> checkpoints.Checkpoint | None:
        answer = await self._request("POST", ("pods", pod_uid, "checkpoints"), slow=True)
        taken: checkpoints.Checkpoint | None = msgspec.json.decode(answer, type=checkpoints.Checkpoint | None)
        return taken

    async def confirm(self, report: assignment.Report) -> None:
        """Make firm the tentative Assignment that this report answers."""
        await self._request("PUT", ("pods", report.pod_uid, "confirmation"), report.revision)

    async def set_ending(self, pod_uid: str, ending: assignment.Ending) -> None:
        await self._request("PUT", ("pods", pod_uid, "ending"), ending)

    async def release(self, pod_uid: str) -> None:
        await self._request("DELETE", ("pods", pod_uid))

    async def request_entry(self, pod_uid: str, entry: assignment.Entry) -> str | None:
        """Ask whether someone may enter the pod, which the agent also audits. Return its refusal, if any."""
        answer = await self._request("POST", ("pods", pod_uid, "entries"), entry)
        refusal: str | None = msgspec.json.decode(answer, type=str | None)
        return refusal

    async def hold_if_idle(self, pod_uid: str, seconds: float) -> float:
        """How long the pod has been idle. If it is this long, nobody is let in for the next few seconds."""
        return msgspec.json.decode(
            await self._request("POST", ("pods", pod_uid, "idle"), seconds), type=float
        )

    async def measure(self, namespace: str) -> dict[str, usage.PodUsage]:
        return msgspec.json.decode(
            await self._request("GET", ("usage", namespace)), type=dict[str, usage.PodUsage]
        )

    async def append_records(self, entries: Sequence[audit.Entry]) -> None:
        await self._request("POST", ("audit", "append"), entries)

    async def try_node(self) -> assignment.Abilities:
        return msgspec.json.decode(await self._request("GET", ("abilities",)), type=assignment.Abilities)

    async def flush(self, pod_uid: str, drive: str) -> None:
        await self._request("POST", ("pods", pod_uid, "flush"), drive)

    async def request_ticket(self, reach: files.Reach) -> files.Reached:
        """Ask the agent to serve a Drive's files. It answers with a ticket, or with the Drive's writer."""
        async with self.stream("POST", "/v1/reach", body=msgspec.json.encode(reach)) as response:
            with self._failing_as_agent_error():
                answer = await response.read()
        if response.ok:
            return msgspec.json.decode(answer, type=files.Reached)
        if response.content_type != "application/json":
            raise AgentError(f"the agent on {self.node} says: {answer.decode(errors='replace')}")
        status = msgspec.json.decode(answer)
        raise files.Failure(status["code"], status["reason"], status["message"])

    async def stop_api_writer(self, namespace: str, drive: str) -> None:
        await self._request("DELETE", ("visits", namespace, drive))

    @contextlib.asynccontextmanager
    async def stream(
        self, method: str, target: str, *, headers: Mapping[str, str] | None = None, body: object = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """`target` is a path and a query, encoded already. Neither body is held in memory."""
        with self._failing_as_agent_error():
            response = await self._transfer_session.request(
                method,
                yarl.URL(target, encoded=True),
                data=body,
                headers=headers,
                server_hostname=names.AGENT_TLS_NAME,
            )
        async with response:
            yield response

    async def ask_store(self, request: storage.Request[T]) -> T:
        answer = await self._request("POST", ("store",), request, slow=request.slow)
        result: T = msgspec.json.decode(answer, type=request.answer)
        return result

    async def follow_reports(self) -> None:
        """Keep `reports` current until cancelled."""
        try:
            while True:
                try:
                    await self._read_stream()
                except (aiohttp.ClientError, TimeoutError, msgspec.DecodeError) as error:
                    level = logging.WARNING if self.connected else logging.DEBUG
                    logger.log(level, "The agent on %s does not answer: %r", self.node, error)
                self._set_connected(False)
                dead, self._session = self._session, self._new_session()
                await dead.close()
                await asyncio.sleep(0.5)
        finally:
            self._set_connected(False)
            await self._session.close()
            await self._transfer_session.close()

    async def _read_stream(self) -> None:
        async with self._session.get(
            "/v1/news", timeout=_STREAM, server_hostname=names.AGENT_TLS_NAME, raise_for_status=True
        ) as response:
            async for line in response.content:
                news = msgspec.json.decode(line, type=assignment.News)
                before, self.news = self.news, msgspec.structs.replace(news, reports=(), forgotten=())
                self._apply_reports(news.reports, news.forgotten if self.connected else tuple(self.reports))
                if self.connected and before != self.news:
                    self._on_state_change()
                self._set_connected(True)
                async with self._news_arrived:
                    self._news_arrived.notify_all()

    def _apply_reports(self, reports: tuple[assignment.Report, ...], forgotten: tuple[str, ...]) -> None:
        gone = [self.reports.pop(uid) for uid in forgotten if uid in self.reports]
        self.reports |= {report.pod_uid: report for report in reports}
        for report in (*gone, *reports):
            if report.pod_uid not in self.reports:
                self._sent_revisions.pop(report.pod_uid, None)
            self._on_report(self, report)

    def _set_connected(self, connected: bool) -> None:
        self.attempted.set()
        if connected != self.connected:
            self.connected = connected
            self._on_state_change()

    async def _request(
        self, method: str, parts: tuple[str, ...], body: object = None, *, slow: bool = False
    ) -> bytes:
        path = "/v1/" + "/".join(urllib.parse.quote(part, safe="") for part in parts)
        data = None if body is None else msgspec.json.encode(body)
        with self._failing_as_agent_error():
            async with self._session.request(
                method,
                path,
                data=data,
                timeout=_SLOW if slow else _REQUEST,
                server_hostname=names.AGENT_TLS_NAME,
            ) as response:
                answer = await response.read()
        if not response.ok:
            text = answer.decode(errors="replace")
            raise AgentError(f"the agent on {self.node} says: {text}", refused=response.status == 422)
        return answer

    @contextlib.contextmanager
    def _failing_as_agent_error(self) -> Iterator[None]:
        try:
            yield
        except (aiohttp.ClientError, TimeoutError, RuntimeError) as error:
            # aiohttp raises RuntimeError when the session was closed because the agent's pod went.
            raise AgentError(f"the agent on {self.node} did not answer: {error!r}") from error
