"""Passing descriptors over a non-blocking Unix socket, under asyncio."""

import asyncio
import os
import socket
from collections.abc import Callable, Sequence


async def send(
    connection: socket.socket, packet: bytes, descriptors: Callable[[], Sequence[int]] = tuple
) -> None:
    """Send a packet with descriptors.

    They are fetched just before each attempt, because they may be closed during a wait.
    """
    while True:
        try:
            socket.send_fds(connection, [packet], descriptors())
            return
        except BlockingIOError:
            await until_writable(connection.fileno())


async def receive(connection: socket.socket, max_bytes: int, max_descriptors: int) -> tuple[bytes, list[int]]:
    """The next packet and its descriptors, which child processes will not inherit."""
    while True:
        try:
            packet, descriptors, _, _ = socket.recv_fds(connection, max_bytes, max_descriptors)
        except BlockingIOError:
            await until_readable(connection.fileno())
        else:
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
            return packet, descriptors


async def until_readable(descriptor: int) -> None:
    loop = asyncio.get_running_loop()
    await _until_ready(descriptor, loop.add_reader, loop.remove_reader)


async def until_writable(descriptor: int) -> None:
    loop = asyncio.get_running_loop()
    await _until_ready(descriptor, loop.add_writer, loop.remove_writer)


async def _until_ready(
    descriptor: int, watch: Callable[[int, Callable[[], None]], None], unwatch: Callable[[int], object]
) -> None:
    ready = asyncio.Event()
    watch(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        unwatch(descriptor)
