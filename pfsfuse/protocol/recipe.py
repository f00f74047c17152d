"""Where a file's blocks lie.

Stripe *s* belongs to column *s* mod width. A column's stripes lie end to end in one object, of which
each of the column's servers keeps a replica.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pfsfuse.protocol.messages.base import Count, Record
from pfsfuse.protocol.ranges import Range

Columns = tuple[tuple[str, ...], ...]  # for each column, the servers that keep it


class Truncation(Record):
    """From this generation on, what was written earlier at or past `size` is gone."""

    generation: Count
    size: Count


class ObjectRef(Record):
    """One column's object as a file server sees it. Sizes in `cuts` count bytes of the object."""

    object: Count
    generation: Count
    cuts: tuple[Truncation, ...] = ()


class Run(NamedTuple):
    """Consecutive blocks of a file that are also consecutive in one object."""

    column: int
    first: int
    end: int
    first_in_object: int


class Recipe(Record):
    """Everything that a client needs to find a file's blocks, and the quorums that apply to them.

    The metadata server stores it in the inode. It changes the object, the columns or the quorums only
    after revoking every block token, so the recipe that came with a token is right while the token is held.
    """

    object: Count  # of column 0; the other columns have the ids that follow
    block_size: Count
    stripe_size: Count
    columns: Columns
    write_quorum: Count = 1
    read_quorum: Count = 1
    generation: Count = 0  # file servers refuse requests from an earlier one
    cuts: tuple[Truncation, ...] = ()  # those that some server may not have applied yet
    suspect: bool = False  # a write may have stopped short of its quorum

    @property
    def stripe_width(self) -> int:
        return len(self.columns)

    @property
    def replicas(self) -> int:
        return len(self.columns[0])

    @property
    def servers(self) -> list[str]:
        return list(dict.fromkeys(server for column in self.columns for server in column))

    def object_ref(self, column: int) -> ObjectRef:
        cuts = self.cuts and tuple(
            Truncation(c.generation, self.column_size(column, c.size)) for c in self.cuts
        )
        return ObjectRef(self.object + column, self.generation, cuts)

    def column_size(self, column: int, file_size: int) -> int:
        """How many of the file's first `file_size` bytes belong to the column."""
        rounds, rest = divmod(file_size, self.stripe_size * len(self.columns))
        return rounds * self.stripe_size + min(max(rest - column * self.stripe_size, 0), self.stripe_size)

    def column_blocks(self, column: int, blocks: Range) -> Range:
        """The blocks of the column's object that lie among these blocks of the file."""
        first, end = (
            self.column_size(column, block * self.block_size) // self.block_size for block in blocks
        )
        return first, end

    def file_block(self, column: int, block_in_object: int) -> int:
        per_stripe = self.stripe_size // self.block_size
        rounds, within = divmod(block_in_object, per_stripe)
        return (rounds * len(self.columns) + column) * per_stripe + within

    def locate(self, block: int) -> tuple[int, int]:
        """A block's column, and its number in the column's object."""
        per_stripe = self.stripe_size // self.block_size
        stripe, within = divmod(block, per_stripe)
        rounds, column = divmod(stripe, len(self.columns))
        return column, rounds * per_stripe + within

    def runs(self, first: int, end: int, max_blocks: int) -> Iterator[Run]:
        """Split blocks of the file at stripe edges, and wherever a run would grow past `max_blocks`."""
        per_stripe = self.stripe_size // self.block_size
        while first < end:
            (column, in_object), within = self.locate(first), first % per_stripe
            stop = min(end, first - within + per_stripe, first - within % max_blocks + max_blocks)
            yield Run(column, first, stop, in_object)
            first = stop
