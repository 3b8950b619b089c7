"""The wrapping of small objects and state files: a magic word, a version, a checksum, then JSON."""

import struct
from typing import TypeVar

import blake3
import msgspec

from sandgate_agent.store import errors

VERSION = 1
T = TypeVar("T")

_STAMP = struct.Struct(">4sH")
STAMP_BYTES = _STAMP.size
_BODY = STAMP_BYTES + 16


def stamp(magic: bytes) -> bytes:
    """The first bytes of every object and file that the engine writes."""
    return _STAMP.pack(magic, VERSION)


def check_stamp(magic: bytes, data: bytes, what: str) -> None:
    if len(data) < STAMP_BYTES or not data.startswith(magic):
        raise errors.Damaged(f"{what} is damaged: it does not begin as it should")
    version = _STAMP.unpack_from(data)[1]
    if version != VERSION:
        raise errors.UnknownVersion(what, version)


def seal(magic: bytes, value: msgspec.Struct) -> bytes:
    body = msgspec.json.encode(value)
    return stamp(magic) + blake3.blake3(body).digest(16) + body


def unseal(magic: bytes, data: bytes, kind: type[T], what: str) -> T:
    check_stamp(magic, data, what)
    if blake3.blake3(data[_BODY:]).digest(16) != data[STAMP_BYTES:_BODY]:
        raise errors.Damaged(f"{what} is damaged: its checksum is wrong")
    try:
        return msgspec.json.decode(data[_BODY:], type=kind)
    except msgspec.DecodeError as error:
        raise errors.Damaged(f"{what} is damaged: {error}") from error
