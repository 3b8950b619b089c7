"""One page of the tree: sorted keys, each with a row (at level 0) or the ref of a page one level down."""

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.store import envelope

MAGIC = b"SGPG"


class Page(msgspec.Struct, frozen=True, array_like=True):
    """The order of these fields is the storage format."""

    level: int
    keys: list[bytes]  # above level 0, the first key of each child
    values: list[bytes]


_decoder = msgspec.msgpack.Decoder(Page)


def encode(page: Page) -> bytes:
    return envelope.stamp(MAGIC) + msgspec.msgpack.encode(page)


def decode(content: bytes, what: str) -> Page:
    envelope.check_stamp(MAGIC, content, what)
    try:
        return _decoder.decode(memoryview(content)[envelope.STAMP_BYTES :])
    except msgspec.DecodeError as error:
        raise errors.Damaged(f"{what} is damaged: {error}") from error


def weight(page: Page, encoded_bytes: int) -> int:
    """Roughly the memory that a decoded page takes."""
    return encoded_bytes + 100 * len(page.keys) + 500
