"""The operations that change one name. Each answers only once its change is durable."""

from aiohttp import web

from sandgate_agent.fileapi import entries, failures, paths, steps
from sandgate_agent.fileapi.http import reading
from sandgate_agent.fileapi.http.exchange import Exchange, json_response, success
from sandgate_agent.fileapi.http.query import Query


async def write(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    conditions, target = query.conditions(), query.get("target")
    install = steps.Install(query.path, query.attributes(), conditions)
    if target is not None:
        paths.check_target(target, "target")
        async for _ in exchange.body():
            raise failures.bad_request("a symlink has no content; send no body with target")
    await steps.run(
        transport, steps.Begin(query.path, exchange.request.content_length or 0, conditions, target)
    )
    await _append(exchange, transport)
    return reading.entry_response(query.path, (await steps.run(transport, install, steps.Sync())).found)


async def upload(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    offset, last, conditions = query.number("offset") or 0, query.flag("last"), query.conditions()
    install = steps.Install(query.path, query.attributes(), conditions)
    size = exchange.request.content_length or 0
    await steps.run(transport, steps.Resume(query.path, query.upload_id(), offset, size, conditions))
    offset += await _append(exchange, transport)
    if not last:
        await steps.run(transport, steps.Sync())
        return json_response({"offset": offset})
    inode = (await steps.run(transport, install, steps.Sync())).found
    return json_response({"offset": offset, "entry": entries.describe(paths.joined(query.path), inode)})


async def abandon(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    await steps.run(transport, steps.Abandon(query.path, query.upload_id()), steps.Sync())
    return success()


async def make_directory(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    step = steps.MakeDirectory(query.path, query.attributes(directory=True))
    return reading.entry_response(query.path, (await steps.run(transport, step, steps.Sync())).found)


async def move(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    to = query.required_path("to")
    step = steps.Move(query.path, to, query.flag("overwrite"), query.attributes(), query.conditions())
    return reading.entry_response(to, (await steps.run(transport, step, steps.Sync())).found)


async def remove(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    step = steps.Remove(query.path, query.flag("recursive"), query.conditions())
    while (await steps.run(transport, step)).inode is not None:
        exchange.check_connected()
        step = steps.Remove(query.path, recursive=True)
    await steps.run(transport, steps.Sync())
    return success()


async def _append(exchange: Exchange, transport: steps.Transport) -> int:
    size = 0
    async for piece in exchange.body():
        await steps.run(transport, steps.Append(piece))
        size += len(piece)
    return size
