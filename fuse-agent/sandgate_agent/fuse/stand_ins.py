"""System calls that the worker makes on its own mount, for their effect on the kernel alone.

Their requests get answers of their own, which change nothing and are not audited.
"""

import contextlib
import stat
import threading
from collections.abc import Callable, Iterator, Mapping

from sandgate_agent.fuse import replies
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.vfs import tree as trees

# A directory in the connection's root that only stand-ins can find. That slot's tree has only its root.
OUTSIDE, OUTSIDE_INO = b".outside", 2

_ATTRIBUTE_SECONDS = 60


@contextlib.contextmanager
def answering(
    server: Server, handlers: Mapping[int, Callable[[Server, wire.Request], bytes]]
) -> Iterator[None]:
    """Have these handlers answer this thread's requests, by opcode."""
    thread = threading.get_native_id()
    server.stand_ins[thread] = handlers
    try:
        yield
    finally:
        del server.stand_ins[thread]


def made_up_entry(ino: int, *, is_directory: bool) -> bytes:
    inode = trees.bare_inode(ino, (stat.S_IFDIR if is_directory else stat.S_IFREG) | 0o700)
    return replies.passing_entry(ino, inode, _ATTRIBUTE_SECONDS)


def present_attributes(server: Server, request: wire.Request) -> bytes:
    volume, number = server.locate(request.ino)
    inode = server.with_root_owner(request.ino, volume.tree.getattr(number, None))
    return replies.attributes(request.ino, inode, server.cache_seconds(request.ino))


async def leave(server: Server) -> None:
    """Drop what was looked up outside, or the kernel would keep those inodes for as long as it likes."""
    await server.device.invalidate(names=[(wire.ROOT, OUTSIDE)])
