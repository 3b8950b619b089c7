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


async def read(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    inode = await _stat(query, transport)
    if not stat.S_ISREG(inode.mode):
        remedy = "use list or tar" if stat.S_ISDIR(inode.mode) else "use stat"
        raise failures.conflict(f"{paths.quoted(query.path)} is a {entries.noun(inode)}; {remedy}")
    headers = {"ETag": entries.etag(inode)}
    if entries.etag_matches(query.conditions().none_match, inode):
        return web.Response(status=304, headers=headers)
    part = _requested_range(exchange.request.headers.get("Range"), query, inode.size)
    start, end = part or (0, inode.size)
    headers |= {
        "Content-Type": "application/octet-stream",
        "Content-Length": str(end - start),
        "Accept-Ranges": "bytes",
    }
    if partial := part is not None and start < end:
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{inode.size}"
    # Read the first piece before sending the headers, so that a failure still gets an error status.
    first = await _read_piece(transport, start, end)
    response = await exchange.begin(headers, 206 if partial else 200)
    await exchange.send(first)
    await send_content(exchange, transport, start + len(first), end)
    return response


async def send_content(exchange: Exchange, transport: steps.Transport, start: int, end: int) -> None:
    for offset in range(start, end, steps.PIECE_BYTES):
        await exchange.send(await _read_piece(transport, offset, end))


async def describe(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    inode = await _stat(query, transport)
    if entries.etag_matches(query.conditions().none_match, inode):
        return web.Response(status=304, headers={"ETag": entries.etag(inode)})
    return entry_response(query.path, inode)


async def listing(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    limit, recursive = query.number("limit", 1, MAX_LIMIT) or DEFAULT_LIMIT, query.flag("recursive")
    after, bytes_left, items = (
        _parse_continue_token(query.get("continue") or b""),
        _PAGE_BYTES,
        list[steps.Item](),
    )
    # Ask for one item more than the limit, to learn whether another page follows.
    while len(items) <= limit and (bytes_left > 0 or len(items) < 2):
        page = (
            await steps.run(transport, steps.Walk(query.path, after, limit + 1 - len(items), recursive))
        ).items
        if not page:
            return json_response({"items": _describe_items(query.path, items)})
        items += page
        bytes_left -= sum(len(item.path) + len(item.inode.target) for item in page)
        after = tuple(page[-1].path.split(b"/"))
    del items[-1]
    token = base64.urlsafe_b64encode(items[-1].path).rstrip(b"=").decode()
    return json_response({"items": _describe_items(query.path, items), "continue": token})


async def progress(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    temporary = (await steps.run(transport, steps.Progress(query.path, query.upload_id()))).inode
    return json_response({"offset": temporary.size if temporary else 0})


def entry_response(path: paths.Path, inode: rows.Inode) -> web.Response:
    return json_response(entries.describe(paths.joined(path), inode), headers={"ETag": entries.etag(inode)})


async def _stat(query: Query, transport: steps.Transport) -> rows.Inode:
    inode = (await steps.run(transport, steps.Stat(query.path))).found
    entries.check_conditions(steps.Conditions(match=query.conditions().match), query.path, inode)
    return inode


async def _read_piece(transport: steps.Transport, offset: int, end: int) -> bytes:
    return (await steps.run(transport, steps.Read(offset, min(steps.PIECE_BYTES, end - offset)))).data


def _requested_range(header: str | None, query: Query, size: int) -> tuple[int, int] | None:
    offset, length = query.number("offset"), query.number("length")
    if header is None:
        if offset is None and length is None:
            return None
        start = offset or 0
        if start <= size:
            return start, size if length is None else min(size, start + length)
    elif offset is not None or length is not None:
        raise failures.bad_request("give either Range, or offset and length")
    elif match := re.fullmatch(r"bytes=(?:([0-9]{1,19})-([0-9]{0,19})|-([0-9]{1,19}))", header.strip()):
        first, last, suffix = match.groups()
        start = max(0, size - int(suffix)) if suffix else int(first)
        end = min(size, int(last) + 1) if last else size
        if start < end:
            return start, end
    else:
        raise failures.bad_request("Range must be one range, as in bytes=0-1023")
    raise Failure(416, "RangeNotSatisfiable", f"{paths.quoted(query.path)} has {size} bytes")


def _parse_continue_token(token: bytes) -> paths.Path:
    try:
        text = base64.b64decode(token + b"=" * (-len(token) % 4), altchars=b"-_", validate=True)
        return paths.parse(text, "continue", limit=MAX_AFTER)
    except (binascii.Error, Failure):
        raise failures.bad_request("continue is not one that list gave; list again without it") from None


def _describe_items(directory: paths.Path, items: list[steps.Item]) -> list[dict[str, object]]:
    return [entries.describe(paths.joined((*directory, item.path)), item.inode) for item in items]
