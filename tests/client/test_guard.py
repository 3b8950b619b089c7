"""What the guard lets through to a server, whatever a connection carries and however it is cut."""

import asyncio

import h11
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sandgate.client._network import gateway
from sandgate.client._network.guard import Guard

GUARD = Guard("s-1.localhost", 8000, "secret")
HOST = b"Host: s-1.localhost:8000\r\n"
OWN = HOST + b"Cookie: sandgate-token=secret\r\n"
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def passed(stream, size=1 << 20):
    """What the server gets, and the status of the refusal that ends it."""
    pieces, got = iter([stream[at : at + size] for at in range(0, len(stream), size)]), bytearray()

    async def read():
        return next(pieces, b"")

    async def carry():
        try:
            async for each in gateway.admitted(GUARD, read):
                got.extend(each)
        except gateway.Refused as refusal:
            return refusal.answer.status

    status = asyncio.run(carry())
    return bytes(got), status


def targets(stream):
    """Of the requests that a server finds in it."""
    found = []
    while stream:
        (parser := h11.Connection(h11.SERVER)).receive_data(stream)
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                return found
            found += [event.target] if isinstance(event, h11.Request) else []
        stream = parser.trailing_data[0]
    return found


@pytest.mark.parametrize("size", [1, 7, 1 << 20])
def test_each_request_of_a_connection_is_judged(size):
    hidden = b"GET /hidden HTTP/1.1\r\n" + HOST + b"\r\n"
    first = b"POST /one HTTP/1.1\r\n" + OWN + b"Content-Length: %d\r\n\r\n" % len(hidden) + hidden
    second = b"POST /two HTTP/1.1\r\n" + OWN + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"

    got, status = passed(first + second + hidden, size)

    assert (targets(got), status, b"secret" in got) == ([b"/one", b"/two"], 403, False)


def test_only_an_admitted_upgrade_opens_the_connection():
    upgrade = b"GET / HTTP/1.1\r\n%bConnection: upgrade\r\nUpgrade: websocket\r\n\r\n\x81\x00"
    assert passed(upgrade % OWN, 5)[0].endswith(b"\r\n\r\n\x81\x00")
    assert passed(upgrade % (OWN + b"Origin: http://other.localhost:8000\r\n")) == (b"", 403)


@pytest.mark.parametrize("site", [b"none", b"cross-site"])
def test_the_token_is_traded_for_a_cookie_and_leads_nowhere_else(site):
    headers = [(b"host", b"s-1.localhost:8000"), (b"sec-fetch-site", site)]
    answer = dict(GUARD.judge(b"GET", b"//evil.example/'\"?a=1&sandgate-token=secret", headers).headers)

    place = answer.get(b"location") or answer[b"refresh"].removeprefix(b"0; url=")
    assert place == b"http://s-1.localhost:8000//evil.example/%27%22?a=1"
    assert answer[b"set-cookie"] == b"sandgate-token=secret; Path=/; HttpOnly; SameSite=Strict"
    for method, target in ((b"POST", b"/?sandgate-token=secret"), (b"GET", b"/?sandgate-token=")):
        assert GUARD.judge(method, target, headers).status == 403


PARTS = [
    *(b"GET /open HTTP/1.1\r\n" + OWN, b"POST /open HTTP/1.0\r\n" + OWN, b"GET /closed HTTP/1.1\r\n" + HOST),
    *(b"Content-Length: 3\r\n", b"Content-Length: 40\r\n", b"Transfer-Encoding: chunked\r\n", b" folded\r\n"),
    *(b"\r\n", b"\r\n", b"\n", b"abc", b"3\r\nabc\r\n", b"0\r\n\r\n", b"Cookie: a=\xff; ;\r\n", HOST),
]


@seeded
@given(st.lists(st.sampled_from(PARTS) | st.binary(max_size=4), max_size=14), st.integers(1, 200))
def test_no_stream_gets_a_request_past_the_guard(parts, size):
    got, status = passed(b"".join(parts), size)
    assert set(targets(got)) <= {b"/open"}
    assert status in (None, 400, 403)
