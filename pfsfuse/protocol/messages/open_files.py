"""What clients tell each other, through the metadata server, about the files that are open on a mount."""

from pfsfuse.protocol.messages.base import Count, Done, Message, Request, Word
from pfsfuse.protocol.messages.metadata import Size

# What a mount has a file open for, as bits.
WATCHING = 1  # its kernel must be told when the file grows
RUNNING = 2  # as a program, so nobody may write to it
WRITING = 4  # only through descriptors that need neither


class SetOpenFor(Request[Done]):
    ino: Count
    open_for: Word  # 0 after the last close


class Grew(Request[Done]):
    """From a writer. Answered once the kernel of every watching mount has the size."""

    ino: Count
    size: Size
    content: tuple[Count, Count]  # the recipe's object and generation, which a later truncation changes


class Closing(Request[Done]):
    """A descriptor that holds flock or open file description locks is being closed, maybe its last."""

    ino: Count


class Notice(Message):
    """Pushed by the server. Unless `id` is 0, the client answers with `Noticed`."""

    id: Count
    ino: Count


class Watched(Notice):
    """To a writer: whether to send `Grew` from now on."""

    is_watched: bool


class NewSize(Notice):
    size: Size
    content: tuple[Count, Count]


class ReportCloses(Notice):
    """Before answering, give up what closed descriptors still hold: their locks, and RUNNING."""


class Noticed(Message):
    id: Count
