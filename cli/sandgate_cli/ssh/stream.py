"""An SSH channel as something to iterate over and write to, which holds back whichever side is faster."""

import asyncio
from collections.abc import AsyncIterator

import asyncssh

_AHEAD_BYTES = 1 << 18


class Stream(asyncssh.SSHTCPSession[bytes], asyncssh.SSHUNIXSession[bytes]):
    channel: asyncssh.SSHTCPChannel[bytes] | asyncssh.SSHUNIXChannel[bytes] | asyncssh.SSHServerChannel[bytes]

    def __init__(self) -> None:
        self._received, self._size, self._has_ended = list[bytes](), 0, False
        self._readable, self._writable = asyncio.Event(), asyncio.Event()
        self._writable.set()
        self.started, self.closed = asyncio.Event(), asyncio.Event()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while self._received or not self._has_ended:
            await self._readable.wait()
            self._readable.clear()
            data, self._received, self._size = b"".join(self._received), [], 0
            self.channel.resume_reading()
            if data:
                yield data

    async def write(self, data: bytes, *, stderr: bool = False) -> None:
        """What is written after the client has closed it goes nowhere."""
        if not self.channel.is_closing():
            self.channel.write(data, asyncssh.EXTENDED_DATA_STDERR if stderr else None)
            await self._writable.wait()

    def write_eof(self) -> None:
        if not self.channel.is_closing():
            self.channel.write_eof()

    def close(self) -> None:
        self.channel.close()

    def connection_made(
        self,
        chan: asyncssh.SSHTCPChannel[bytes]
        | asyncssh.SSHUNIXChannel[bytes]
        | asyncssh.SSHServerChannel[bytes],
    ) -> None:
        self.channel = chan

    def session_started(self) -> None:
        self.started.set()

    def data_received(self, data: bytes, datatype: int | None) -> None:
        self._received.append(data)
        self._size += len(data)
        self._readable.set()
        if self._size >= _AHEAD_BYTES:
            self.channel.pause_reading()

    def eof_received(self) -> bool:
        self._has_ended = True
        self._readable.set()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        self.eof_received()
        for each in (self._writable, self.started, self.closed):
            each.set()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()
