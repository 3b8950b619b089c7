"""Sending a command's output, and then its status, as JSON lines."""

import asyncio
import contextlib
import time
from collections.abc import Mapping

import msgspec
from aiohttp import web

from sandgate import commands, entry
from sandgate_agent.node.commands.command import Command
from sandgate_agent.node.commands.workspace_log import WorkspaceLog

_HEADERS = {"Content-Type": "application/x-ndjson"}
# An answer is short, so that the caller's right to enter is checked again, and a client says what it has.
_ANSWER_SECONDS, _ANSWER_BYTES = 20, 4 << 20
_LINE_BYTES, _LINES_AT_ONCE = 48 << 10, 4
# A write is the only way to notice that a client has gone.
_HEARTBEAT_SECONDS = 2
_WRITE_SECONDS = 60

_encode = msgspec.json.Encoder().encode


def status_only(status: commands.Command) -> web.Response:
    return web.Response(body=_encode(status) + b"\n", headers=_HEADERS)


async def send(
    request: web.Request,
    source: Command | WorkspaceLog,
    reader: entry.Attempt,
    offsets: Mapping[commands.Stream, int],
    *,
    wait: bool,
    attached: bool,
    unchanged: bool = False,
) -> web.StreamResponse:
    """With `attached`, the source is a command and the reader is its client."""
    client_of = source if attached and isinstance(source, Command) else None
    positions, sent, deadline = dict(offsets), 0, time.monotonic() + _ANSWER_SECONDS
    response = web.StreamResponse(headers=_HEADERS)
    with contextlib.suppress(ConnectionError, TimeoutError):
        # One who is shut out meanwhile gets no status, unless it is that of their own command.
        while client_of or isinstance(source, WorkspaceLog) or source.is_visible_to(reader):
            status = source.status
            lines = _next_lines(source, status, reader, positions)
            sent += len(lines)
            has_all = all(positions[each] >= status.size_of(each) for each in commands.STREAMS)
            none_can_come = status.ending or not wait or (client_of and client_of.is_waiting_for_client)
            is_last = bool(has_all and none_can_come) or sent >= _ANSWER_BYTES or time.monotonic() > deadline
            if is_last:
                lines += (
                    _encode(msgspec.structs.replace(status, unchanged=True) if unchanged else status) + b"\n"
                )
                if client_of and has_all and status.ending:
                    client_of.is_delivered = True
                if not response.prepared:
                    return web.Response(body=lines, headers=_HEADERS)
            if not lines and response.prepared:
                await source.changes.wait(_HEARTBEAT_SECONDS)
                if source.status != status:
                    continue
            await response.prepare(request)
            async with asyncio.timeout(_WRITE_SECONDS):
                await response.write(lines or b"\n")
            if client_of:
                client_of.note_client()
            if is_last:
                break
    return response


def _next_lines(
    source: Command | WorkspaceLog,
    status: commands.Command,
    reader: entry.Attempt,
    positions: dict[commands.Stream, int],
) -> bytes:
    """Read on from the positions, and advance them."""
    lines = []
    for stream in commands.STREAMS * _LINES_AT_ONCE:
        if positions[stream] < status.size_of(stream):
            event = source.read(stream, positions[stream], _LINE_BYTES, reader)
            positions[stream] = event.offset + (len(event.data) if isinstance(event, commands.Output) else 0)
            lines.append(_encode(event) + b"\n")
    return b"".join(lines)
