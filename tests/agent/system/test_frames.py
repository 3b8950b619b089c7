import asyncio

import msgspec
import pytest

from sandgate_agent.system import frames

MESSAGES = ["", {"key": b"x" * 300}, [1, 2]]
STREAM = b"".join(map(frames.encode, MESSAGES))


def test_a_frame_is_a_big_endian_length_and_messagepack():
    assert frames.encode([1, 2]) == b"\0\0\0\3\x92\1\2"


@pytest.mark.parametrize("piece", [1, 3, len(STREAM)])
def test_frames_come_out_whole_however_the_stream_is_cut(piece):
    received, bodies = bytearray(), []
    for start in range(0, len(STREAM), piece):
        received += STREAM[start : start + piece]
        bodies += frames.take_complete(received)

    assert (list(map(msgspec.msgpack.decode, bodies)), received) == (MESSAGES, b"")


def test_frames_are_read_one_at_a_time():
    async def scenario():
        stream = asyncio.StreamReader()
        stream.feed_data(STREAM)
        return [msgspec.msgpack.decode(await frames.read(stream.readexactly)) for _ in MESSAGES]

    assert asyncio.run(scenario()) == MESSAGES
