"""The operations that read a file, a name or a directory."""

import base64
import binascii
import re
import stat

from aiohttp import web

from sandgate.files import Failure
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import entries, failures, paths, steps
from sandgate_agent.fileapi.http.exchange import Exchange, json_response
from sandgate_agent.fileapi.http.query import Query

DEFAULT_LIMIT, MAX_LIMIT = 1000, 10_000
# A sandbox can make a path of any length, and a walk has to get past it.
MAX_AFTER = 1 << 20
_PAGE_BYTES = 4 << 20


async def read(exchange: Exchange, query: Query, line: steps.Transport) -> web.StreamResponse:
    inode = await _stat(query, line)
    if not stat.S_ISREG(inode.mode):
        remedy = "use list or tar" if stat.S_ISDIR(inode.mode) else "use stat"
        raise failures.conflict(f"{paths.quoted(query.path)} is a {entries.noun(inode)}; {remedy}")
    headers = {"ETag": entries.etag(inode)}
    if entries.matches(query.conditions().none_match, inode):
        return web.Response(status=304, headers=headers)
    part = _part(exchange.request.headers.get("Range"), query, inode.size)
    start, end = part or (0, inode.size)
    headers |= {
        "Content-Type": "application/octet-stream",
        "Content-Length": str(end - start),
        "Accept-Ranges": "bytes",
    }
    if partial := part is not None and start < end:
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{inode.size}"
    # The first piece is read first, so that its failure can still be told.
    first = await _piece(line, start, end)
    response = await exchange.begin(headers, 206 if partial else 200)
    await exchange.send(first)
    await send_content(exchange, line, start + len(first), end)
    return response


async def send_content(exchange: Exchange, line: steps.Transport, start: int, end: int) -> None:
    for offset in range(start, end, steps.PIECE_BYTES):
        await exchange.send(await _piece(line, offset, end))


async def describe(exchange: Exchange, query: Query, line: steps.Transport) -> web.StreamResponse:
    inode = await _stat(query, line)
    if entries.matches(query.conditions().none_match, inode):
        return web.Response(status=304, headers={"ETag": entries.etag(inode)})
    return entry(query.path, inode)


async def listing(exchange: Exchange, query: Query, line: steps.Transport) -> web.StreamResponse:
    limit, recursive = query.number("limit", 1, MAX_LIMIT) or DEFAULT_LIMIT, query.flag("recursive")
    after, room, items = _continued(query.get("continue") or b""), _PAGE_BYTES, list[steps.Item]()
    # One more than the limit tells whether that was all.
    while len(items) <= limit and (room > 0 or len(items) < 2):
        page = (await steps.ask(line, steps.Walk(query.path, after, limit + 1 - len(items), recursive))).items
        if not page:
            return json_response({"items": _described(query.path, items)})
        items += page
        room -= sum(len(item.path) + len(item.inode.target) for item in page)
        after = tuple(page[-1].path.split(b"/"))
    del items[-1]
    token = base64.urlsafe_b64encode(items[-1].path).rstrip(b"=").decode()
    return json_response({"items": _described(query.path, items), "continue": token})


async def progress(exchange: Exchange, query: Query, line: steps.Transport) -> web.StreamResponse:
    draft = (await steps.ask(line, steps.Progress(query.path, query.upload()))).inode
    return json_response({"offset": draft.size if draft else 0})


def entry(path: paths.Path, inode: rows.Inode) -> web.Response:
    return json_response(entries.describe(paths.joined(path), inode), headers={"ETag": entries.etag(inode)})


async def _stat(query: Query, line: steps.Transport) -> rows.Inode:
    inode = (await steps.ask(line, steps.Stat(query.path))).found
    entries.check(steps.Conditions(match=query.conditions().match), query.path, inode)
    return inode


async def _piece(line: steps.Transport, offset: int, end: int) -> bytes:
    return (await steps.ask(line, steps.Read(offset, min(steps.PIECE_BYTES, end - offset)))).data


def _part(header: str | None, query: Query, size: int) -> tuple[int, int] | None:
    offset, length = query.number("offset"), query.number("length")
    if header is None:
        if offset is None and length is None:
            return None
        start = offset or 0
        if start <= size:
            return start, size if length is None else min(size, start + length)
    elif offset is not None or length is not None:
        raise failures.invalid("give either Range, or offset and length")
    elif match := re.fullmatch(r"bytes=(?:([0-9]{1,19})-([0-9]{0,19})|-([0-9]{1,19}))", header.strip()):
        first, last, suffix = match.groups()
        start = max(0, size - int(suffix)) if suffix else int(first)
        end = min(size, int(last) + 1) if last else size
        if start < end:
            return start, end
    else:
        raise failures.invalid("Range must be one range, as in bytes=0-1023")
    raise Failure(416, "RangeNotSatisfiable", f"{paths.quoted(query.path)} has {size} bytes")


def _continued(token: bytes) -> paths.Path:
    try:
        text = base64.b64decode(token + b"=" * (-len(token) % 4), altchars=b"-_", validate=True)
        return paths.parse(text, "continue", limit=MAX_AFTER)
    except (binascii.Error, Failure):
        raise failures.invalid("continue is not one that list gave; list again without it") from None


def _described(directory: paths.Path, items: list[steps.Item]) -> list[dict[str, object]]:
    return [entries.describe(paths.joined((*directory, item.path)), item.inode) for item in items]
