"""Makes the replicas of a column equal: compares their versions, and has each pull what it lacks.

Only versions pass through here. The bytes go from one file server to another.
"""

import errno
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import TRANSFER_BYTES, BlockInfo, Blocks, Pull, Read, ReadMode
from pfsfuse.protocol.ranges import Range
from pfsfuse.protocol.recipe import ObjectRef, Recipe
from pfsfuse.servers.metadata.db.inode_scan import for_each
from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry
from pfsfuse.servers.metadata.replication.throttle import Throttle

WINDOW_BLOCKS = 1024
PULL_BYTES = 4 * TRANSFER_BYTES


@dataclass(slots=True)
class ColumnResync:
    """A column whose replicas are to be made equal. `ReplicaResync.run` fills in the last two fields."""

    recipe: Recipe
    column: int
    servers: Sequence[str]  # the column's, and any that is to join it
    urgent: bool = False
    on_copied: Callable[[str, int], None] = lambda server, size: None
    verifies: bool = False  # the servers check their checksums, and damaged blocks are pulled too
    failures: dict[str, OSError] = field(default_factory=dict)  # the servers that may still lack something
    is_conclusive: bool = True  # so many replicas answered that one of them has every acknowledged write


@dataclass(slots=True)
class _Gap:
    """Consecutive blocks that one server lacks and the same others have."""

    first: int
    count: int
    size: int
    holders: list[str]


def windows(recipe: Recipe, column: int, spans: Iterable[Range]) -> Iterator[Range]:
    """Ranges of the column's object, each fit for one request, that cover these sorted spans of the file."""
    first = end = 0
    for span in spans:
        start, stop = recipe.column_blocks(column, span)
        while start < stop:
            if first == end or start >= first + WINDOW_BLOCKS:
                if first < end:
                    yield first, end
                first = start
            end = start = min(stop, first + WINDOW_BLOCKS)
    if first < end:
        yield first, end


class ReplicaResync:
    """Copies blocks between file servers, for repairs and migrations, within one shared throttle.

    It is safe beside writers, since a server stores a pulled block only if it is newer than its own.
    Replicas are equal afterwards only if nobody wrote meanwhile, or the writers report what they missed.
    """

    def __init__(self, registry: ServerRegistry) -> None:
        self._registry, self._throttle = registry, Throttle(registry)
        self._turns = itertools.count()

    async def describe(self, name: str, ref: ObjectRef, window: Range, verify: bool = False) -> Blocks:
        member = self._registry.member(name)
        if not member.up:
            raise fail(errno.EIO, member.channel.describe_unreachable())
        mode = ReadMode.VERIFY if verify else ReadMode.DESCRIBE
        return await member.call(Read(ref, window[0], window[1] - window[0], mode))

    async def run(self, job: ColumnResync, spans: Sequence[Range]) -> None:
        """A server that fails is noted in the job, and the others go on. The caller pins the recipe."""
        for window in windows(job.recipe, job.column, spans):
            if len(job.failures) == len(job.servers):
                job.is_conclusive = False
                return
            await self._run_window(job, window)

    async def _run_window(self, job: ColumnResync, window: Range) -> None:
        recipe, ref = job.recipe, job.recipe.object_ref(job.column)
        answers: dict[str, Blocks] = {}

        async def ask(name: str) -> None:
            try:
                answers[name] = await self.describe(name, ref, window, job.verifies)
            except OSError as error:
                job.failures[name] = error

        async def fill(name: str) -> None:
            try:
                for gap in _gaps(name, answers, PULL_BYTES // recipe.block_size):
                    await self._pull(job, ref, name, gap)
            except OSError as error:
                job.failures[name] = error

        await for_each(job.servers, ask, len(job.servers))
        replies = [answers[name] for name in recipe.columns[job.column] if name in answers]
        trusted = sum(not reply.rebuilding for reply in replies)
        job.is_conclusive &= (
            trusted > recipe.replicas - recipe.write_quorum or len(replies) == recipe.replicas
        )
        differ = any(one.blocks != other.blocks for one, other in itertools.pairwise(answers.values()))
        if differ or any(reply.damaged for reply in answers.values()):
            await for_each(answers, fill, len(answers))

    async def _pull(self, job: ColumnResync, ref: ObjectRef, name: str, gap: _Gap) -> None:
        """From each holder in turn, since a copy may be damaged or its server gone."""
        turn, registry = next(self._turns) % len(gap.holders), self._registry
        error = fail(errno.EIO, f"{' and '.join(gap.holders)} went away")
        for source in filter(registry.is_up, gap.holders[turn:] + gap.holders[:turn]):
            address = registry.member(source).channel.address
            request = Pull(ref, gap.first, gap.count, source, address.host, address.port)
            try:
                async with self._throttle.copying(gap.size, urgent=job.urgent):
                    await registry.member(name).call(request)
            except OSError as failure:
                error = failure
            else:
                job.on_copied(name, gap.size)
                return
        raise error


def newest_copies(answers: dict[str, Blocks]) -> dict[int, tuple[BlockInfo, list[str]]]:
    """For each block, its newest version and the servers that hold that without known damage."""
    newest: dict[int, tuple[BlockInfo, list[str]]] = {}
    for holder, reply in answers.items():
        damaged = set(reply.damaged)
        for info in reply.blocks:
            known = newest.get(info.block)
            if known is None or info.version > known[0].version:
                known = newest[info.block] = info, []
            if info.version == known[0].version and info.block not in damaged:
                known[1].append(holder)
    return newest


def _gaps(name: str, answers: dict[str, Blocks], max_blocks: int) -> list[_Gap]:
    gaps: list[_Gap] = []
    for block, (info, holders) in sorted(newest_copies(answers).items()):
        if name in holders or not holders:
            continue
        last = gaps[-1] if gaps else None
        if last and (last.first + last.count, last.holders) == (block, holders) and last.count < max_blocks:
            last.count += 1
            last.size += info.length
        else:
            gaps.append(_Gap(block, 1, info.length, holders))
    return gaps
