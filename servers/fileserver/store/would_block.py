"""How the store, which never waits, asks its caller to. Making the same call again is always safe."""

from collections.abc import Sequence


class Wait(Exception):
    """Do what the subclass says, then make the same call again."""


class NotCached(Wait):
    """These blocks are not in the page cache: have a thread read them."""

    def __init__(self, object_id: int, blocks: Sequence[int]) -> None:
        self.object, self.blocks = object_id, blocks


class IndexBusy(Wait):
    """A checkpoint has the index: wait for it to end."""


class JournalFull(Wait):
    """The journal is full, or space is about to be freed: wait for the checkpointer."""


class Unfinished(Wait):
    """A part of a long deletion is done: let other connections have a turn."""
