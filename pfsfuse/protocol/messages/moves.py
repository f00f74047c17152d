"""How a client that has renamed a directory tells the others, whose programs may be working inside it."""

from pfsfuse.protocol.messages.base import Count, Done, Message, Request
from pfsfuse.protocol.messages.metadata import Name


class AnnounceMove(Request[Done]):
    """Sent after the rename. Answered when every other holder of the directory has followed it."""

    ino: Count
    parent: Count
    name: Name


class Moved(Message):
    id: Count
    ino: Count
    parent: Count
    name: Name


class Followed(Message):
    id: Count
