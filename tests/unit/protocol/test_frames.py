"""The frame reader, fed whole, byte by byte, with extra bytes, and with what no peer should send."""

import random

import msgspec
import pytest

from pfsfuse.protocol.messages.base import Failure, Ping
from pfsfuse.protocol.messages.data import DATA_MESSAGES, Delete, Piece, Read, Write
from pfsfuse.protocol.recipe import ObjectRef, Truncation
from pfsfuse.rpc.frames import (
    MAX_FRAME_BYTES,
    PREFIX,
    STAGING_BYTES,
    FrameReader,
    ProtocolError,
    encode,
)
from pfsfuse.rpc.message_sets import DATA

MESSAGES = [
    Ping(),
    Failure(5, "é"),
    Read(ObjectRef(1, 2, (Truncation(2, 9),)), 3, 4),
    Write(ObjectRef(1, 0), [Piece(0, 0, 5, (1 << 64) - 1, (1, 2), True)]),
    Delete([1 << 62] * 2000),  # a header that is longer than the staging buffer
]


def wire(frames):
    return b"".join(part for call, message, bulk in frames for part in encode(call, message, [bulk]))


def feed(data, step, reader=None):
    reader, frames, rest = reader or FrameReader(DATA), [], memoryview(data)
    while rest:
        space = reader.space()
        count = min(len(space), len(rest), step())
        assert count
        space[:count], rest = rest[:count], rest[count:]
        frames += reader.received(count)
    return [(frame.call, frame.message, bytes(frame.bulk)) for frame in frames]


def whole():
    return MAX_FRAME_BYTES


def framed(header):
    return PREFIX.pack(len(header), 0, 1) + header


@pytest.mark.parametrize("seed", range(10))
def test_frames_come_out_as_they_went_in(seed):
    draw = random.Random(seed)
    sizes = (0, 1, 300, STAGING_BYTES // 2, 3 * STAGING_BYTES)
    frames = [
        (draw.getrandbits(64), draw.choice(MESSAGES), draw.randbytes(draw.choice(sizes))) for _ in range(20)
    ]
    assert feed(wire(frames), whole) == frames
    assert feed(wire(frames), lambda: draw.randint(1, 5000)) == frames


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: type(message).__name__)
def test_byte_by_byte(message):
    frames = [(1, message, b"bulk"), (2, Ping(), b"")]
    assert feed(wire(frames), lambda: 1) == frames


def test_every_length_around_the_staging_buffer():
    for size in range(STAGING_BYTES - 60, STAGING_BYTES + 4):
        frames = [(1, Ping(), b""), (2, Ping(), b"x" * size), (3, Ping(), b"y")]
        assert feed(wire(frames), whole) == frames


@pytest.mark.parametrize("bulk", [b"", b"x" * 2 * STAGING_BYTES], ids=["short", "long"])
def test_extra_bytes_wait_for_the_rest_of_their_frame(bulk):
    first, second = (1, MESSAGES[2], bulk), (2, MESSAGES[3], b"hello")
    for extra in range(1, len(wire([second]))):
        reader = FrameReader(DATA)
        assert feed(wire([first]) + wire([second])[:extra], whole, reader) == [first]
        assert reader.mid_frame
        assert feed(wire([second])[extra:], whole, reader) == [second]
        assert not reader.mid_frame


MALFORMED = {
    "oversized": PREFIX.pack(1, MAX_FRAME_BYTES, 1),
    "no header": framed(b""),
    "truncated header": framed(msgspec.msgpack.encode(MESSAGES[2])[:-1]),
    "trailing bytes": framed(msgspec.msgpack.encode(Ping()) + b"\0"),
    "deeply nested": framed(b"\x92\xa4Ping" + b"\x91" * 200_000 + b"\0"),
    "a list longer than its frame": framed(b"\x92\xa7Objects\xdd\xff\xff\xff\xff"),
    "unknown": framed(msgspec.msgpack.encode(["Shutdown"])),
    "ill-typed": framed(msgspec.msgpack.encode(["Delete", ["../etc"]])),
    "negative": framed(msgspec.msgpack.encode(["Delete", [-1]])),
    "too large": framed(msgspec.msgpack.encode(["Delete", [1 << 63]])),
    "not UTF-8": framed(b"\x93\xa7Failure\x05\xa1\xff"),
}


@pytest.mark.parametrize("name", MALFORMED)
def test_a_malformed_frame_is_a_protocol_error(name):
    with pytest.raises(ProtocolError):
        feed(MALFORMED[name], whole)


def test_mutated_frames_give_messages_or_a_protocol_error():
    draw, outcomes = random.Random(0), set()
    for _ in range(3000):
        data = bytearray(wire([(1, draw.choice(MESSAGES[:4]), b"bulk")] * 2))
        for _ in range(draw.randint(1, 3)):
            data[draw.randrange(len(data))] = draw.randrange(256)
        try:
            assert all(type(message) in DATA_MESSAGES for _, message, _ in feed(data, whole))
            outcomes.add("read")
        except ProtocolError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
