"""The data API's audit records."""

from aiohttp import web

from sandgate_operator.context import Context
from sandgate_operator.data.proxy import Caller

SUBRESOURCES = ("sandboxes/audit",)


async def read(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    raise web.HTTPNotFound
