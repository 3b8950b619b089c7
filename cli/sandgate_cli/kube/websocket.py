"""The client's side of a WebSocket (RFC 6455) that never blocks.

A command may not read its input until its output has been taken, so sending must never hold up receiving.
Blocking clients need two threads for that, and one TLS connection cannot safely be shared by two.
"""

import base64
import os
import socket
import ssl
import struct

_FINAL, _MASKED = 0x80, 0x80
_BINARY, _CLOSE, _PING, _PONG = 2, 8, 9, 10
_NOT_NOW = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
# More than a TLS record, so that nothing is left decrypted where `select` cannot see it.
_CHUNK = 1 << 16


def handshake(protocol: str) -> dict[str, str]:
    return {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": base64.b64encode(os.urandom(16)).decode(),
        "Sec-WebSocket-Protocol": protocol,
    }


class WebSocket:
    def __init__(self, link: socket.socket) -> None:
        link.setblocking(False)
        self._link = link
        self._incoming, self._outgoing, self._message = bytearray(), bytearray(), bytearray()
        self.open = True

    def fileno(self) -> int:
        return self._link.fileno()

    @property
    def has_unsent(self) -> bool:
        return bool(self._outgoing)

    def send(self, message: bytes) -> None:
        self._outgoing += _frame(_BINARY, message)

    def ping(self) -> None:
        self._outgoing += _frame(_PING, b"")

    def flush(self) -> None:
        try:
            del self._outgoing[: self._link.send(self._outgoing)]
        except _NOT_NOW:
            pass
        except OSError:
            # The other side has gone, but its last words may still be there to read.
            self._outgoing.clear()

    def receive(self) -> list[bytes]:
        """The messages that have arrived whole."""
        try:
            data = self._link.recv(_CHUNK)
        except _NOT_NOW:
            return []
        except OSError:
            data = b""
        self.open = bool(data)
        self._incoming += data
        messages = []
        while frame := self._next_frame():
            first, payload = frame
            kind = first & 0x0F
            if kind == _CLOSE:
                self.open = False
            elif kind == _PING:
                self._outgoing += _frame(_PONG, payload)
            elif kind != _PONG:
                self._message += payload
                if first & _FINAL:
                    messages.append(bytes(self._message))
                    self._message.clear()
        return messages

    def _next_frame(self) -> tuple[int, bytes] | None:
        data = self._incoming
        if len(data) < 2:
            return None
        start = 2 + {126: 2, 127: 8}.get(data[1], 0)
        end = start + (int.from_bytes(data[2:start]) if start > 2 else data[1])
        if len(data) < end:
            return None
        frame = data[0], bytes(data[start:end])
        del data[:end]
        return frame


def _frame(kind: int, payload: bytes) -> bytes:
    length, mask = len(payload), os.urandom(4)
    if length < 126:
        head = struct.pack("!BB", _FINAL | kind, _MASKED | length)
    elif length < 1 << 16:
        head = struct.pack("!BBH", _FINAL | kind, _MASKED | 126, length)
    else:
        head = struct.pack("!BBQ", _FINAL | kind, _MASKED | 127, length)
    masked = int.from_bytes(payload) ^ int.from_bytes((mask * (length // 4 + 1))[:length])
    return head + mask + masked.to_bytes(length)
