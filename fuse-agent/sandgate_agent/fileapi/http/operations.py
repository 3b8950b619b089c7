"""Each operation over an open Drive, with the parameters that it takes besides `path`."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from aiohttp import web

from sandgate_agent.fileapi import steps
from sandgate_agent.fileapi.http import reading, tars, writing
from sandgate_agent.fileapi.http.exchange import Exchange
from sandgate_agent.fileapi.http.query import ATTRIBUTES, CONDITIONS, Query


class Operation(NamedTuple):
    """A route's handler, and the query parameters that it accepts."""

    perform: Callable[[Exchange, Query, steps.Transport], Awaitable[web.StreamResponse]]
    parameters: tuple[str, ...]


BY_ROUTE = {
    ("GET", "files"): Operation(reading.read, ("offset", "length", *CONDITIONS)),
    ("PUT", "files"): Operation(writing.write, ("target", *ATTRIBUTES, *CONDITIONS)),
    ("DELETE", "files"): Operation(writing.remove, ("recursive", *CONDITIONS)),
    ("GET", "stat"): Operation(reading.describe, CONDITIONS),
    ("GET", "list"): Operation(reading.listing, ("limit", "continue", "recursive")),
    ("POST", "mkdir"): Operation(writing.make_directory, ATTRIBUTES),
    ("POST", "move"): Operation(writing.move, ("to", "overwrite", "uid", "gid", *CONDITIONS)),
    ("GET", "tar"): Operation(tars.pack, ("after",)),
    ("PUT", "tar"): Operation(tars.unpack, ATTRIBUTES),
    ("GET", "upload"): Operation(reading.progress, ("id",)),
    ("PUT", "upload"): Operation(writing.upload, ("id", "offset", "last", *ATTRIBUTES, *CONDITIONS)),
    ("DELETE", "upload"): Operation(writing.abandon, ("id",)),
}
