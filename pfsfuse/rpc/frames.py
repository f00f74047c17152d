"""Frames: bytes in, messages out, and no I/O.

A frame is a 16-byte prefix (header length, bulk length, call id), a msgpack header, and bulk bytes.
A reply repeats its request's call id. Call id 0 marks a message that gets no reply.
"""

import ctypes
import struct
from collections.abc import Iterator, Sequence, Sized
from typing import NamedTuple, TypeVar, Union

import msgspec

from pfsfuse.protocol.messages.base import Message

Buffer = bytes | bytearray | memoryview
PartT = TypeVar("PartT", bound=Sized)
PREFIX = struct.Struct("<IIQ")
MAX_FRAME_BYTES = 8 << 20
STAGING_BYTES = 16 << 10
NO_BULK = memoryview(b"")
_unzeroed_bytearray = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)
_encode = msgspec.msgpack.Encoder().encode


class ProtocolError(Exception):
    """The peer sent what no correct peer sends. The connection cannot go on."""


class Frame(NamedTuple):
    call: int
    message: Message
    bulk: memoryview


def encode(call: int, message: Message, bulk: Sequence[PartT] = ()) -> list[bytes | PartT]:
    """The frame as buffers to send in order. Bulk is not copied."""
    header = _encode(message)
    return [PREFIX.pack(len(header), sum(map(len, bulk)), call) + header, *bulk]


class MessageSet:
    """The messages that a connection accepts."""

    def __init__(self, messages: Sequence[type[Message]]) -> None:
        self._decode = msgspec.msgpack.Decoder(Union[tuple(messages)]).decode  # noqa: UP007

    def decode(self, header: memoryview) -> Message:
        try:
            message: Message = self._decode(header)
        except (msgspec.DecodeError, RecursionError, UnicodeError, OverflowError) as error:
            raise ProtocolError(f"malformed message: {error!s:.200}") from None
        return message


class FrameReader:
    """Receive into `space()`, then pass the number of bytes to `received`.

    Short frames share a staging buffer. A long one gets a buffer of its own, which the socket fills
    directly and the frame's bulk then refers to.
    """

    def __init__(self, message_set: MessageSet, max_bytes: int = MAX_FRAME_BYTES) -> None:
        self.message_set = message_set
        self.max_bytes = max_bytes
        self._staging = memoryview(bytearray(STAGING_BYTES))
        self._start = self._end = 0
        self._long: memoryview | None = None
        self._long_filled = self._long_header_bytes = self._long_call = 0

    @property
    def mid_frame(self) -> bool:
        return self._long is not None or self._end > self._start

    def space(self) -> memoryview:
        if self._long is not None:
            return self._long[self._long_filled :]
        if self._start:
            rest = self._end - self._start
            self._staging[:rest] = self._staging[self._start : self._end]
            self._start, self._end = 0, rest
        return self._staging[self._end :]

    def received(self, count: int) -> Iterator[Frame]:
        if self._long is None:
            self._end += count
            return self._staged_frames()
        self._long_filled += count
        if self._long_filled < len(self._long):
            return iter(())
        body, self._long, split = self._long, None, self._long_header_bytes
        return iter((Frame(self._long_call, self.message_set.decode(body[:split]), body[split:]),))

    def _staged_frames(self) -> Iterator[Frame]:
        staging = self._staging
        while self._end - self._start >= PREFIX.size:
            header_bytes, bulk_bytes, call = PREFIX.unpack_from(staging, self._start)
            length = header_bytes + bulk_bytes
            if length > self.max_bytes:
                raise ProtocolError(f"a frame of {length} bytes is over the limit of {self.max_bytes}")
            body = self._start + PREFIX.size
            if body + length > self._end:
                if PREFIX.size + length > STAGING_BYTES:
                    self._begin_long(staging[body : self._end], length, header_bytes, call)
                return
            split, self._start = body + header_bytes, body + length
            bulk = memoryview(bytes(staging[split : self._start])) if bulk_bytes else NO_BULK
            yield Frame(call, self.message_set.decode(staging[body:split]), bulk)

    def _begin_long(self, begun: memoryview, length: int, header_bytes: int, call: int) -> None:
        self._long = memoryview(_unzeroed_bytearray(None, length))  # the socket fills it before it is read
        self._long[: len(begun)] = begun
        self._long_filled, self._long_header_bytes, self._long_call = len(begun), header_bytes, call
        self._start = self._end = 0
