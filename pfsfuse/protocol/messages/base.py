"""The base of every message, and the few messages that every kind of connection uses."""

from typing import Annotated, Generic, TypeVar

from msgspec import Meta, Struct

from pfsfuse.protocol.ranges import INFINITY

# The decoder enforces these bounds, so a handler never sees a number that it cannot store.
Count = Annotated[int, Meta(ge=0, le=INFINITY)]
Word = Annotated[int, Meta(ge=0, le=0xFFFF_FFFF)]
Time = Annotated[int, Meta(ge=-INFINITY, le=INFINITY)]
Label = Annotated[str, Meta(max_length=255, pattern=r"^[^\x00-\x1f]*\Z")]
Span = tuple[Count, Count]


class Record(Struct, array_like=True, gc=False):
    """A typed record, sent and stored as a msgpack array. New fields go last, with a default."""


class Message(Record, tag=True):
    """A record that travels in a frame of its own, tagged with its class's name."""


ReplyT = TypeVar("ReplyT", bound=Message)


class Request(Message, Generic[ReplyT]):
    """A message that gets a `ReplyT` or a `Failure` in return."""


class Done(Message):
    pass


class Failure(Message):
    errno: Word
    detail: str = ""


class Ping(Request[Done]):
    """Are you alive? Answered at once, whatever else the server is waiting for."""


def messages_in(namespace: dict[str, object]) -> tuple[type[Message], ...]:
    """The messages of a module, with the common ones: all that its connections may carry."""
    found: set[type[Message]] = {Done, Failure, Ping}
    found.update(kind for kind in namespace.values() if isinstance(kind, type) and issubclass(kind, Message))
    return tuple(kind for kind in found if kind not in (Message, Request))
