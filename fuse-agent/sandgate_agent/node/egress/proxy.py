"""The agent's handle on one proxy. A proxy reads hostile bytes, so what it says is not trusted either."""

import asyncio
import contextlib
import logging
import os
import signal
from collections.abc import Awaitable, Callable, Mapping

import msgspec

from sandgate_agent.egress import limits, messages
from sandgate_agent.node.egress.listeners import Listeners
from sandgate_agent.node.workers.forks import ForkServer
from sandgate_agent.system import descriptors, frames

logger = logging.getLogger(__name__)

_decoder: "msgspec.msgpack.Decoder[messages.FromProxy]" = msgspec.msgpack.Decoder(messages.FromProxy)

_ANSWER_SECONDS = 10
# The most reports at once, and how many more are read each second.
REPORTS = 5000, 1000

OnReport = Callable[[messages.Report], Awaitable[None]]


class Proxy:
    def __init__(
        self, pidfd: int, streams: tuple[asyncio.StreamReader, asyncio.StreamWriter], on_report: OnReport
    ) -> None:
        self.in_force: messages.Configure | None = None
        self._pidfd, (self._reader, self._writer), self._on_report = pidfd, streams, on_report
        self._configured = asyncio.Event()
        # It is done once the process has gone, and with it every connection.
        self.running = asyncio.create_task(self._listen())

    @classmethod
    async def start(
        cls, forks: ForkServer, namespace: int, listeners: Mapping[str, Listeners], on_report: OnReport
    ) -> "Proxy":
        named = [(name, each.fileno()) for name, own in listeners.items() for each in own.sockets]
        packet = msgspec.json.encode([name for name, _ in named])
        control, pidfd = await forks.fork(packet, [namespace, *(each for _, each in named)])
        if pidfd is None:
            control.close()
            raise OSError("the egress proxy did not start; see the agent's log")
        return cls(pidfd, await asyncio.open_unix_connection(sock=control), on_report)

    async def configure(self, wanted: messages.Configure) -> None:
        """A proxy that does not take the rules in time is killed."""
        self.in_force = None
        self._configured.clear()
        self._writer.write(frames.encode(wanted))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._configured.wait(), _ANSWER_SECONDS)
        if self._writer.is_closing() or not self._configured.is_set():
            await self.kill()
            raise OSError("the egress proxy did not take its rules; see the agent's log")
        self.in_force = wanted

    async def kill(self) -> None:
        if not self.running.done():
            self._send_kill()
        await asyncio.shield(self.running)

    def _send_kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)

    async def _listen(self) -> None:
        rate = limits.Rate(*REPORTS)
        try:
            while True:
                message = _decoder.decode(await frames.read(self._read))
                while not rate.take():
                    await asyncio.sleep(0.02)
                if isinstance(message, messages.Configured):
                    self._configured.set()
                    continue
                await self._on_report(message)
                if message.client_port is not None and not self._writer.is_closing():
                    self._writer.write(frames.encode(messages.Noted()))
                    await self._writer.drain()
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        except ValueError as error:
            logger.error("An egress proxy is killed for what it sent: %s", error)
        finally:
            self._writer.close()
            self._configured.set()
            self._send_kill()
            try:
                await descriptors.until_readable(self._pidfd)
            finally:
                os.close(self._pidfd)

    async def _read(self, count: int) -> bytes:
        if count > messages.MAX_REPORT_BYTES:
            raise ValueError(f"a message of {count} bytes")
        return await self._reader.readexactly(count)
