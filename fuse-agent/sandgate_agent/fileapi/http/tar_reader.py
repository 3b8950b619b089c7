"""Reads a tar stream that may be hostile: ustar, GNU or pax, plain or gzipped.

`tarfile` cannot be fed from an event loop, keeps every member, and trusts the sizes of extended headers.
"""

import asyncio
import re
import zlib
from collections.abc import AsyncIterator
from typing import Literal, NamedTuple

from sandgate import files
from sandgate_agent.fileapi import failures, paths, steps
from sandgate_agent.fileapi.http import query

BLOCK = 512
MAX_HEADER_BYTES = 256 << 10
MAX_HEADERS = 4  # extended ones, before one entry
MAX_PADDING = 16 << 20

Kind = Literal["file", "directory", "symlink", "link"]

_KINDS: dict[bytes, Kind] = {
    b"0": "file",
    b"\0": "file",
    b"7": "file",
    b"1": "link",
    b"2": "symlink",
    b"5": "directory",
}
_REFUSED = {b"3": "a device", b"4": "a device", b"6": "a FIFO", b"S": "sparse; pack it without --sparse"}
_LONG = {b"L": b"path", b"K": b"linkpath"}
_OTHER_FORMATS = {b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ": "xz", b"BZh": "bzip2", b"PK\x03\x04": "zip"}
_GZIP = b"\x1f\x8b\x08"
_END = bytes(BLOCK)
_PAX_FIELD = re.compile(rb"([0-9]{1,8}) ([^=]+)=")
_TIME = re.compile(rb"(-?)([0-9]{1,19})(?:\.([0-9]*))?")


class Member(NamedTuple):
    """One entry of a tar, already checked."""

    name: bytes  # as the tar has it
    path: paths.Path
    kind: Kind
    mode: int
    mtime_ns: int
    size: int
    target: bytes


class TarReader:
    """Yields a tar's members in order. Whatever is damaged or unsafe raises a 400 failure."""

    def __init__(self, body: AsyncIterator[bytes]) -> None:
        self._pieces = _decompressed(body)
        self._buffer, self._at = b"", 0
        self._count = 0
        self._last_name: bytes | None = None
        self._global_fields: dict[bytes, bytes] = {}

    async def next(self) -> Member | None:
        """None at the end. A file's `content` must be read before this is called again."""
        fields = dict(self._global_fields)
        for _ in range(MAX_HEADERS + 1):
            block = await self._read_exactly(BLOCK)
            if block == _END:
                await self._finish()
                return None
            self._check_checksum(block)
            flag = block[156:157]
            if flag not in (b"x", b"g", b"L", b"K"):
                return self._member(block, fields)
            if (size := self._number(block[124:136])) > MAX_HEADER_BYTES or size < 0:
                raise self._damaged(
                    f"has an extended header of {size} bytes; the limit is {MAX_HEADER_BYTES}"
                )
            data = (await self._read_exactly(size + -size % BLOCK))[:size]
            found = {_LONG[flag]: data.rstrip(b"\0")} if flag in _LONG else self._pax_fields(data)
            if flag == b"g":
                self._global_fields |= found
            fields |= found
        raise self._damaged(f"has too many extended headers in a row; the limit is {MAX_HEADERS}")

    async def content(self, member: Member) -> AsyncIterator[bytes]:
        for offset in range(0, member.size, steps.PIECE_BYTES):
            yield await self._read_exactly(min(steps.PIECE_BYTES, member.size - offset))
        await self._read_exactly(-member.size % BLOCK)

    def _member(self, block: bytes, fields: dict[bytes, bytes]) -> Member:
        name = _text(block[:100])
        if block[257:263] == b"ustar\0" and (prefix := _text(block[345:500])):
            name = prefix + b"/" + name
        name, flag = fields.get(b"path") or name, block[156:157]
        what = f"tar entry {failures.quoted(name)}"
        self._count += 1
        if self._count > files.MAX_TAR_ENTRIES:
            raise failures.bad_request(
                f"{what} is past the limit of {files.MAX_TAR_ENTRIES:,} entries; split the tar"
            )
        if b"sparse" in fields:
            what, flag = f"tar entry {failures.quoted(fields[b'sparse'] or name)}", b"S"
        if flag not in _KINDS:
            unknown = f"of the unknown type {failures.quoted(flag)}"
            raise failures.bad_request(f"{what} is refused, since it is {_REFUSED.get(flag, unknown)}")
        kind = "directory" if _KINDS[flag] == "file" and name.endswith(b"/") else _KINDS[flag]
        target, mode = fields.get(b"linkpath") or _text(block[157:257]), self._number(block[100:108]) & 0o7777
        if name.startswith(b"/") or (kind == "link" and target.startswith(b"/")):
            raise failures.bad_request(f"{what} has an absolute path; pack it with a relative one")
        path = paths.parse(name, "tar entry")
        if not path and kind != "directory":
            raise failures.bad_request(f"{what} has no name")
        if kind != "symlink" and query.is_privileged(mode, directory=kind == "directory"):
            raise failures.bad_request(f"{what} is setuid or setgid, which is refused; clear that bit")
        if kind == "symlink":
            paths.check_target(target, f"the target of {what}")
        size = self._size(block, fields.get(b"size")) if kind == "file" else 0
        member = Member(name, path, kind, mode, self._time(block, fields.get(b"mtime")), size, target)
        self._last_name = name
        return member

    def _size(self, block: bytes, extended: bytes | None) -> int:
        if extended and not re.fullmatch(rb"[0-9]{1,19}", extended):
            raise self._damaged("has a size that is no number")
        size = int(extended) if extended else self._number(block[124:136])
        if not 0 <= size <= query.MAX_NUMBER:
            raise self._damaged(f"has a size of {size}")
        return size

    def _time(self, block: bytes, extended: bytes | None) -> int:
        if not extended:
            time_ns = self._number(block[136:148]) * 10**9
        elif match := _TIME.fullmatch(extended):
            time_ns = int(match[1] + match[2] + (match[3] or b"")[:9].ljust(9, b"0"))
        else:
            raise self._damaged("has a time that is no number")
        return max(-query.MAX_NUMBER, min(query.MAX_NUMBER, time_ns))

    def _number(self, field: bytes) -> int:
        if field[0] in (0x80, 0xFF):  # GNU's base 256
            return int.from_bytes(field, signed=True) if field[0] == 0xFF else int.from_bytes(field[1:])
        digits = _text(field).strip()
        if digits.strip(b"01234567"):
            raise self._damaged("has a header with a number that is not octal")
        return int(digits or b"0", 8)

    def _pax_fields(self, data: bytes) -> dict[bytes, bytes]:
        """Keeps only the fields that are used, so that global headers cannot pile up."""
        found: dict[bytes, bytes] = {}
        at = 0
        while at < len(data):
            match = _PAX_FIELD.match(data, at)
            if not match or not match.end() < (end := at + int(match[1])) <= len(data) or data[end - 1] != 10:
                raise self._damaged("has a pax header that is not valid")
            key, value, at = match[2], data[match.end() : end - 1], end
            if key in (b"path", b"linkpath", b"size", b"mtime"):
                found[key] = value
            elif key == b"GNU.sparse.name":
                found[b"sparse"] = value
            elif key.startswith(b"GNU.sparse."):
                found.setdefault(b"sparse", b"")
        return found

    def _check_checksum(self, block: bytes) -> None:
        stated = _text(block[148:156]).strip()
        if stated and not stated.strip(b"01234567"):
            # Some old programs summed signed bytes.
            rest = block[:148] + block[156:]
            if int(stated, 8) - 256 == sum(rest) or int(stated, 8) - 256 == sum(memoryview(rest).cast("b")):
                return
        raise self._damaged("has a header that fails its checksum") if self._count else _not_a_tar(block)

    async def _finish(self) -> None:
        """Read to the very end: gzip has its checksum there, and a second tar must not go unnoticed."""
        rest, size = self._buffer[self._at :], 0
        while True:
            size += len(rest)
            if rest.strip(b"\0"):
                raise self._damaged("has more after its end; send one tar at a time")
            if size > MAX_PADDING:
                raise self._damaged(f"is padded past the limit of {MAX_PADDING} bytes")
            if not (rest := await anext(self._pieces, b"")):
                return

    async def _read_exactly(self, size: int) -> bytes:
        while len(self._buffer) - self._at < size:
            piece = await anext(self._pieces, b"")
            if not piece:
                begun = self._count or self._at
                raise self._damaged("is cut short") if begun else _not_a_tar(self._buffer)
            self._buffer, self._at = self._buffer[self._at :] + piece, 0
        self._at += size
        return self._buffer[self._at - size : self._at]

    def _damaged(self, problem: str) -> files.Failure:
        where = (
            "at its start"
            if self._last_name is None
            else f"in or after entry {failures.quoted(self._last_name)}"
        )
        return failures.bad_request(f"{where}, the tar {problem}")


def _not_a_tar(start: bytes) -> files.Failure:
    found = next((name for magic, name in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    what = f"is {found}" if found else "is no tar" if start else "is empty"
    return failures.bad_request(f"the body {what}; send a tar, plain or gzipped")


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


async def _decompressed(body: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Yields no empty piece, and at most `steps.PIECE_BYTES` at once however well it was compressed."""
    data = b""
    while len(data) < len(_GZIP) and (more := await anext(body, b"")):
        data += more
    inflater = zlib.decompressobj(31) if data.startswith(_GZIP) else None
    while data:
        if inflater is None:
            yield data
        while inflater and data:
            if inflater.eof:  # several members are one stream, and zeros may pad it
                if not (data := data.lstrip(b"\0")):
                    break
                inflater = zlib.decompressobj(31)
            try:
                plain = inflater.decompress(data, steps.PIECE_BYTES)
            except zlib.error as error:
                raise failures.bad_request(f"the tar's gzip stream is damaged ({error})") from error
            data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            if plain:
                yield plain
            await asyncio.sleep(0)
        data = await anext(body, b"")
    if inflater and not inflater.eof:
        raise failures.bad_request("the tar's gzip stream is cut short")
