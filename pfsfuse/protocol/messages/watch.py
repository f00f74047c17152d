"""The feed of changes."""

from typing import Annotated, Literal

from msgspec import Meta

from pfsfuse.protocol.messages.base import Count, Done, Message, Record, Request, Time, Word

MAX_WAIT_S = 30.0
MAX_CURSOR_LENGTH = 80
NOT_A_CURSOR = "that is not a cursor; give the `cursor` of an event"
EventKind = Literal["create", "write", "attrib", "rename", "delete"]


class Event(Record):
    """One change below a watched directory. Paths are relative to it.

    `rename` and `delete` take along whatever is below the path, and `create` and `rename` replace whatever
    was there. Something that is moved in is a `create`, and something that is moved out a `delete`. So a
    directory may have entries when it is created, and no event tells of those.
    """

    cursor: str  # to go on after this event
    time: Time  # of the commit, in nanoseconds since 1970
    event: EventKind
    path: bytes
    old_path: bytes | None  # of a rename, and of nothing else
    client: str  # the name of the client that made the change; empty for the server itself
    is_directory: bool = False


class EventPage(Message):
    events: list[Event]  # may be empty although more follow
    cursor: str  # the next request's
    more: bool = False  # the log goes on after the cursor


class ReadEvents(Request[EventPage]):
    """The events after a cursor, as soon as there are any. It grants no tokens and may be repeated.

    Without a cursor it returns the present one at once: a request that waited could be sent again after a
    break, and would then start later.
    """

    ino: Count
    cursor: Annotated[str, Meta(max_length=MAX_CURSOR_LENGTH)] | None
    wait_s: Annotated[float, Meta(ge=0, le=MAX_WAIT_S)]
    uid: Word
    groups: list[Word]


class Wrote(Request[Done]):
    """A program has closed or synced a file whose writes were committed earlier, so no commit says so."""

    ino: Count
