"""Sending a file to the browser, always to be saved and never to be shown."""

import asyncio
import secrets
import urllib.parse
from collections.abc import AsyncIterator

from starlette.responses import PlainTextResponse, Response, StreamingResponse

from sandgate import Error, FileInfo
from sandgate_cli.console.files.trees import Tree

ROUTE = "/downloads/{ticket}"

_PIECE = 8 << 20
_TICKET_SECONDS = 600
_offered: dict[str, tuple[Tree, FileInfo]] = {}


async def offer(tree: Tree, path: str) -> str:
    """The address to fetch. A refusal is raised here, where the page can show it."""
    found = await tree.stat(path)
    await tree.read(path, 0, 1)
    _offered[ticket := secrets.token_urlsafe()] = tree, found
    asyncio.get_running_loop().call_later(_TICKET_SECONDS, _offered.pop, ticket)
    return ROUTE.format(ticket=ticket)


async def answer(ticket: str) -> Response:
    if ticket not in _offered:
        return PlainTextResponse("This download has expired. Press Download again.", 404)
    tree, found = _offered[ticket]
    name = urllib.parse.quote(found.name, "", errors="replace")
    headers = {
        "content-disposition": f"attachment; filename*=UTF-8''{name}",
        "content-length": str(found.size),
        "content-security-policy": "sandbox",
    }
    return StreamingResponse(_content(tree, found), headers=headers, media_type="application/octet-stream")


async def _content(tree: Tree, found: FileInfo) -> AsyncIterator[bytes]:
    """It breaks off if the file changes, and the browser then reports a failure."""
    for offset in range(0, found.size, _PIECE):
        data = await tree.read(found.path, offset, min(_PIECE, found.size - offset))
        if await tree.stat(found.path) != found:
            raise Error(f"{found.name!r} changed while it was downloaded; download it again")
        yield data
