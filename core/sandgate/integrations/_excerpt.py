"""Output of any length, kept in bounded memory."""

import codecs

from sandgate import Output

_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))


class Excerpt:
    """The start and the end of what it is given, at most `limit` bytes together."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._head_limit = limit // 2
        self._head, self._tail = bytearray(), bytearray()
        self._size = 0

    @property
    def cut(self) -> bool:
        return self._size > self._limit

    def add(self, data: bytes) -> None:
        self._size += len(data)
        room = self._head_limit - len(self._head)
        self._head += data[:room]
        self._tail += data[room:]
        del self._tail[: max(0, len(self._tail) - (self._limit - self._head_limit))]

    def collect(self, piece: Output) -> None:
        """For `on_output`. It takes the text, in which the other stream cannot split a character."""
        if piece.cut:
            self.add(_marker(piece.cut).encode())
        self.add(piece.text.encode())

    def text(self) -> str:
        """A cut falls between characters, and is marked."""
        if not self.cut:
            return (self._head + self._tail).decode(errors="replace")
        decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        head = decoder.decode(self._head)
        tail = self._tail[:3].lstrip(_CONTINUATION_BYTES) + self._tail[3:]
        unfinished, _ = decoder.getstate()
        missing = self._size - (len(self._head) - len(unfinished)) - len(tail)
        return head + _marker(missing) + tail.decode(errors="replace")


def _marker(missing: int) -> str:
    return f"\n[{missing:,} bytes are cut here]\n"
