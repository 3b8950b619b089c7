"""Passing descriptors over a non-blocking Unix socket, under asyncio."""

import asyncio
import os
import socket
from collections.abc import Callable, Sequence


async def send(line: socket.socket, packet: bytes, descriptors: Callable[[], Sequence[int]] = tuple) -> None:
    """The descriptors are asked for at the last moment, since any wait could see them closed."""
    loop = asyncio.get_running_loop()
    while True:
        try:
            socket.send_fds(line, [packet], descriptors())
            return
        except BlockingIOError:
            await _until(line.fileno(), loop.add_writer, loop.remove_writer)


async def receive(line: socket.socket, size: int, most: int) -> tuple[bytes, list[int]]:
    while True:
        try:
            packet, descriptors, _, _ = socket.recv_fds(line, size, most)
        except BlockingIOError:
            await readable(line.fileno())
        else:
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
            return packet, descriptors


async def readable(descriptor: int) -> None:
    loop = asyncio.get_running_loop()
    await _until(descriptor, loop.add_reader, loop.remove_reader)


async def _until(
    descriptor: int, watch: Callable[[int, Callable[[], None]], None], unwatch: Callable[[int], object]
) -> None:
    ready = asyncio.Event()
    watch(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        unwatch(descriptor)
