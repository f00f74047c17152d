"""Write tokens on directories and files: claiming them, streaming the changes, and giving them back.

A client that holds the EXCLUSIVE token on every inode of a change decides it alone, answers its program,
and sends the change as `Decided`. Nobody else learns anything about those inodes before the client has
answered a `Recall`, and that answer travels behind its changes.
"""

from typing import Annotated

from msgspec import Meta

from pfsfuse.protocol.messages import metadata as wire
from pfsfuse.protocol.messages.base import Count, Done, Failure, Message, Record, Request, Span, Time, Word
from pfsfuse.protocol.recipe import Recipe

MAX_SIBLINGS = 1024
MAX_LENT_IDS = 4096
MAX_LAYOUTS = 16
Decidable = wire.Create | wire.Link | wire.Remove | wire.Rename | wire.SetAttributes | wire.SetXattr


class Templates(Record):
    layout: wire.Layout
    recipes: list[Recipe]  # to use in turn, each with objects of the client's choice


class Loan(Message):
    """What a client needs to decide changes. It ends with the client's tokens, or with the next loan."""

    changes: Word  # how many the metadata server has room for; 0 if it lends nothing now
    ids: Span  # for inodes and objects
    templates: list[Templates]


class Borrow(Request[Loan]):
    ids: Annotated[int, Meta(ge=0, le=MAX_LENT_IDS)]
    layouts: Annotated[list[wire.Layout], Meta(max_length=MAX_LAYOUTS)]


class Claim(Request[wire.MetadataReply]):
    """Asks for EXCLUSIVE on the inodes of one change, and on siblings that the next ones are likely to need.

    The reply has no entries if the client has no loan, or if others use one of `needed` in turn with it.
    """

    needed: Annotated[list[Count], Meta(min_length=1, max_length=4)]
    siblings: Annotated[list[Count], Meta(max_length=MAX_SIBLINGS)]
    revoke_siblings: bool  # if not, it gets only those that nobody else caches


class Decided(Message):
    """A change that has been answered already. The server runs the same rule with this time and these ids."""

    sequence: Count
    change: Decidable | wire.Commit
    now: Time
    ino: Count = 0  # of the inode that it makes
    recipe: Recipe | None = None
    awaited: bool = False  # a program is about to wait for it, so it must not wait for a group to gather


class Applied(Message):
    """The changes up to `sequence` are committed. With a failure, none of those that were sent later is."""

    sequence: Count
    failure: Failure | None = None


class Recall(Message):
    """Asks for `GiveBack`."""


class GiveBack(Request[Done]):
    """Ends the loan and every EXCLUSIVE token. The client keeps its other tokens, and so its caches."""


class RevokeMany(Message):
    """Revocations that take no blocks, such as those of a whole directory's files."""

    revocations: list[wire.Revoke]


class YieldedMany(Message):
    ids: list[Count]
