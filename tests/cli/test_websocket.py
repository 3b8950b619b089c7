"""Framing, against the examples of RFC 6455, section 5.7."""

import os
import socket

import pytest

from sandgate_cli.kube import websocket


@pytest.fixture
def ends():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        yield websocket.WebSocket(ours), theirs


def test_messages_arrive_whole_however_they_are_cut(ends):
    client, server = ends
    fragments = b"\x01\x03Hel" + b"\x89\x05Hello" + b"\x80\x02lo"
    longer = b"\x82\x7e\x01\x00" + b"a" * 256 + b"\x82\x7f" + (65536).to_bytes(8) + b"b" * 65536
    received = []

    for byte in fragments + longer + b"\x88\x00":
        assert client.open
        server.send(bytes([byte]))
        received += client.receive()

    assert received == [b"Hello", b"a" * 256, b"b" * 65536]
    assert not client.open


def test_ping_is_answered_with_a_masked_pong(ends, monkeypatch):
    client, server = ends
    monkeypatch.setattr(os, "urandom", lambda _: bytes.fromhex("37fa213d"))

    server.send(b"\x89\x05Hello")
    client.receive()
    client.flush()

    assert server.recv(100) == bytes.fromhex("8a85 37fa213d 7f9f4d5158")


def test_full_connection_still_receives(ends):
    client, server = ends
    client.send(bytes(16 << 20))
    client.flush()
    client.flush()

    server.send(b"\x82\x02hi")

    assert client.has_unsent
    assert client.receive() == [b"hi"]
