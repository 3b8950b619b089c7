"""Reading the name and the protocols out of a TLS ClientHello (RFC 8446, section 4.1.2).

Whatever two servers might read in different ways is refused.
"""

import dataclasses

HANDSHAKE = 22
MAX_BYTES = 64 << 10

_CLIENT_HELLO = 1
_RECORD_HEADER, _MESSAGE_HEADER, _MAX_RECORD = 5, 4, 1 << 14
_VERSION_AND_RANDOM = 34
_SERVER_NAME, _PROTOCOLS = 0, 16
# Encrypted Client Hello, and the encrypted SNI that came before it.
_HIDDEN_NAMES = {0xFE0D, 0xFFCE}


class Malformed(ValueError):
    pass


@dataclasses.dataclass(frozen=True)
class Hello:
    server_name: bytes | None
    protocols: tuple[bytes, ...]
    # It may have a second name, which only the server can read.
    hides_name: bool


class Reader:
    """Gathers the message from any number of packets and records."""

    def __init__(self) -> None:
        self._unread, self._message, self._total = bytearray(), bytearray(), 0

    def feed(self, data: bytes) -> Hello | None:
        """None until the message is whole."""
        self._unread += data
        while len(self._unread) >= _RECORD_HEADER:
            size = int.from_bytes(self._unread[3:5], "big")
            if self._unread[0] != HANDSHAKE or self._unread[1] != 3 or not 0 < size <= _MAX_RECORD:
                raise Malformed("it is not a TLS handshake")
            if self._total + _RECORD_HEADER + size > MAX_BYTES:
                raise Malformed(f"its ClientHello is longer than {MAX_BYTES >> 10} KiB")
            if len(self._unread) < _RECORD_HEADER + size:
                break
            self._total += _RECORD_HEADER + size
            self._message += self._unread[_RECORD_HEADER : _RECORD_HEADER + size]
            del self._unread[: _RECORD_HEADER + size]
            if self._message[0] != _CLIENT_HELLO:
                raise Malformed("its first message is no ClientHello")
            end = _MESSAGE_HEADER + int.from_bytes(self._message[1:_MESSAGE_HEADER], "big")
            if len(self._message) > end:
                raise Malformed("another message follows its ClientHello")
            if len(self._message) == end:
                return _parse(_Fields(bytes(self._message[_MESSAGE_HEADER:])))
        return None


class _Fields:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        if self._at + count > len(self._data):
            raise Malformed("a length in its ClientHello is wrong")
        self._at += count
        return self._data[self._at - count : self._at]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width), "big")

    def sized(self, width: int) -> bytes:
        """A field that has its length before it."""
        return self.take(self.number(width))

    def last(self, width: int) -> bytes:
        """The same, with nothing after it."""
        field = self.sized(width)
        if self:
            raise Malformed("a length in its ClientHello is wrong")
        return field


def _parse(body: _Fields) -> Hello:
    body.take(_VERSION_AND_RANDOM)
    # The session's id, the cipher suites and the compression methods.
    for width in (1, 2, 1):
        body.sized(width)
    listed, extensions = _Fields(body.last(2) if body else b""), dict[int, bytes]()
    while listed:
        if (kind := listed.number(2)) in extensions:
            raise Malformed("its ClientHello has an extension twice")
        extensions[kind] = listed.sized(2)
    name, protocols = None, []
    if _SERVER_NAME in extensions:
        entry = _Fields(_Fields(extensions[_SERVER_NAME]).last(2))
        if entry.number(1) != 0:
            raise Malformed("its server name is not a host name")
        name = entry.last(2)
    if _PROTOCOLS in extensions:
        offered = _Fields(_Fields(extensions[_PROTOCOLS]).last(2))
        while offered:
            protocols.append(offered.sized(1))
    return Hello(name, tuple(protocols), not _HIDDEN_NAMES.isdisjoint(extensions))
