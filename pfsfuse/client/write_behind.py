"""Write-behind: sends blocks to their replicas without waiting, within a window for each server."""

import errno
import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import trio

from pfsfuse.client.cache import Block
from pfsfuse.client.counters import Counters
from pfsfuse.client.file_servers import FileServers
from pfsfuse.client.inode import File
from pfsfuse.errors import fail
from pfsfuse.protocol.data_messages import TRANSFER_BYTES, Piece, Write, Written, checksum
from pfsfuse.protocol.frames import Buffer
from pfsfuse.protocol.link import Call
from pfsfuse.protocol.ranges import Range, RangeSet, overlap
from pfsfuse.protocol.recipe import Run

log = logging.getLogger(__name__)
STRAGGLER_S = 0.25
MOST_PATCHES_PER_BLOCK = 128


@dataclass(slots=True, eq=False)
class Transfer:
    """One request, to all the replicas of a column."""

    file: File
    run: Run
    request: Write
    bulk: list[Buffer]
    size: int
    new: list[Range]  # those of its blocks that were holes
    fills: bool
    unasked: list[str]
    calls: dict[str, Call[Written]] = field(default_factory=dict)
    acknowledged: set[str] = field(default_factory=set)
    error: OSError | None = None
    decided: bool = False  # it has its quorum, or never will

    @property
    def span(self) -> Range:
        return self.run.first, self.run.end


class WriteBehind:
    def __init__(
        self,
        servers: FileServers,
        window_bytes: int,
        counters: Counters,
        on_sent: Callable[[File, Range], None],
        on_failed: Callable[[File, Range], None],
    ) -> None:
        self._servers, self._window_bytes, self._counters = servers, window_bytes, counters
        self._on_sent, self._on_failed = on_sent, on_failed
        self._transfers: dict[File, dict[Transfer, None]] = {}
        self._versions = itertools.count(1)
        servers.on_trouble = self._reconsider_all

    def has_room(self, file: File, block: int) -> bool:
        recipe = file.recipe
        column = recipe.columns[block * recipe.block_size // recipe.stripe_size % len(recipe.columns)]
        limit = max(self._window_bytes // max(len(self._servers.links), 1), 2 * TRANSFER_BYTES)
        links = [self._servers.link(name) for name in column]
        up = [link for link in links if not link.trouble]
        return all(
            link.unacknowledged_bytes < limit for link in (up if len(up) >= recipe.write_quorum else links)
        )

    async def room(self, file: File, block: int) -> None:
        while not self.has_room(file, block):
            await self._servers.progress.wait()

    def send_whole(self, file: File, run: Run, data: memoryview) -> None:
        """Whole blocks, straight from a buffer that does not change. With no data, punches them."""
        size, version = file.recipe.block_size if data else 0, (file.grant, next(self._versions))
        pieces = [
            Piece(run.first_in_object + index, 0, size, checksum(data[index * size :][:size]), version, True)
            for index in range(run.end - run.first)
        ]
        self._start(file, run, pieces, [data], file.extents.gaps(run.first, run.end), fills=bool(data))

    def send_blocks(self, file: File, blocks: list[tuple[int, Block]]) -> None:
        """Dirty blocks, in order. They are clean when this returns."""
        by_number, most = dict(blocks), TRANSFER_BYTES // file.recipe.block_size
        for span in RangeSet((number, number + 1) for number in by_number):
            for run in file.recipe.runs(*span, min(most, 16)):
                version, pieces, bulk, new = (file.grant, next(self._versions)), [], [], []
                for index, number in enumerate(range(run.first, run.end)):
                    block = by_number[number]
                    if block.is_new:
                        new.append((number, number + 1))
                    for offset, data, whole in _parts(block, file.recipe.replicas):
                        in_object = run.first_in_object + index
                        pieces.append(Piece(in_object, offset, len(data), checksum(data), version, whole))
                        bulk.append(data)
                self._start(file, run, pieces, bulk, new, fills=True)
        self._counters.write_backs += len(blocks)

    async def stored(self, file: File, span: Range) -> None:
        """Wait until what was sent so far of these blocks has reached its quorum, or failed."""
        for transfer in [t for t in self._transfers.get(file, ()) if overlap(t.span, span)]:
            while not transfer.decided:
                await self._servers.progress.wait()

    async def settled(self, file: File) -> None:
        """Like `stored`, and then until it is known which replicas missed something."""
        transfers = list(self._transfers.get(file, ()))
        for transfer in transfers:
            while not transfer.decided:
                await self._servers.progress.wait()
        if any(transfer.calls for transfer in transfers):
            with trio.move_on_after(STRAGGLER_S):
                for transfer in transfers:
                    while transfer.calls:
                        await self._servers.progress.wait()
            for transfer in transfers:
                if transfer.calls:
                    self._account(transfer)

    def _start(
        self, file: File, run: Run, pieces: list[Piece], bulk: list[Buffer], new: list[Range], *, fills: bool
    ) -> None:
        if file.lost:
            return
        request, servers = Write(file.recipe.share(run.column), pieces), file.recipe.columns[run.column]
        transfer = Transfer(file, run, request, bulk, sum(map(len, bulk)), new, fills, list(servers))
        self._transfers.setdefault(file, {})[transfer] = None
        self._on_sent(file, transfer.span)
        self._advance(transfer)

    def _advance(self, transfer: Transfer) -> None:
        """Send to every replica that is up, and to those that are away only if the quorum needs them."""
        quorum, link = transfer.file.recipe.write_quorum, self._servers.link
        if not transfer.decided:
            likely = sum(not link(name).trouble for name in (*transfer.calls, *transfer.unasked))
            for name in list(transfer.unasked):
                if len(transfer.acknowledged) + likely < quorum or not link(name).trouble:
                    self._send(transfer, name)
            if len(transfer.acknowledged) >= quorum:
                transfer.decided = True
                if transfer.fills:
                    transfer.file.written().filled.add(*transfer.span)
            elif len(transfer.acknowledged) + len(transfer.calls) < quorum:
                transfer.decided = True
                self._fail(transfer)
        if transfer.decided:
            for name in [name for name in transfer.calls if link(name).trouble]:
                link(name).abandon(self._end_call(transfer, name))
            if not transfer.calls:
                self._account(transfer)
                del self._transfers[transfer.file][transfer]
                if not self._transfers[transfer.file]:
                    del self._transfers[transfer.file]

    def _send(self, transfer: Transfer, name: str) -> None:
        link = self._servers.link(name)
        transfer.unasked.remove(name)
        transfer.calls[name] = link.submit(
            transfer.request, transfer.bulk, partial(self._done, transfer, name)
        )
        link.unacknowledged_bytes += _weight(transfer)
        self._counters.data_requests += 1
        self._counters.stored_bytes += transfer.size

    def _end_call(self, transfer: Transfer, name: str) -> Call[Written]:
        self._servers.links[name].unacknowledged_bytes -= _weight(transfer)
        return transfer.calls.pop(name)

    def _done(self, transfer: Transfer, name: str, call: Call[Written]) -> None:
        self._end_call(transfer, name)
        if call.error:
            transfer.error = call.error
        else:
            transfer.acknowledged.add(name)
            transfer.file.written().receipts.setdefault(name, {})[call.reply.run] = call.reply.sequence
        self._advance(transfer)
        self._servers.progress.fire()

    def _account(self, transfer: Transfer) -> None:
        recipe, writes = transfer.file.recipe, transfer.file.written()
        if transfer.request.share.object != recipe.object + transfer.run.column:
            return  # the file was emptied meanwhile
        if len(transfer.acknowledged) >= recipe.write_quorum and transfer.fills:
            key = transfer.run.column, frozenset(transfer.acknowledged)
            writes.unsynced.setdefault(key, RangeSet()).add(*transfer.span)
        if recipe.replicas > max(1, len(transfer.acknowledged)):
            writes.missed.add(*transfer.span)

    def _fail(self, transfer: Transfer) -> None:
        file, error = transfer.file, transfer.error or fail(errno.EIO)
        if error.errno != errno.ENOSPC:
            error = fail(errno.EIO, error.strerror or "")
        if not (file.written().failed or file.lost):
            log.warning("lost a write to %s: %s", file.inode.describe(), error.strerror)
        file.written().failed = True
        file.recipe.suspect = file.recipe.replicas > 1
        for span in transfer.new:
            file.extents.remove(*span)
        file.inode.note_error(error)
        self._on_failed(file, transfer.span)

    def _reconsider_all(self) -> None:
        for transfer in [transfer for transfers in self._transfers.values() for transfer in transfers]:
            self._advance(transfer)


def _weight(transfer: Transfer) -> int:
    return transfer.size + 4096  # so that the window bounds tiny requests too


def _parts(block: Block, replicas: int) -> list[tuple[int, Buffer, bool]]:
    """What to send of a dirty block, as (offset, bytes, whole). Leaves the block clean.

    Replicas get whole blocks only: one that missed an earlier write would pass for current after a patch.
    """
    assert block.dirty
    data = block.data = bytes(block.data)
    dirty, block.dirty = block.dirty, None
    is_new, block.is_new = block.is_new, False
    if block.complete and (is_new or replicas > 1 or len(dirty) > 1 or dirty.covers(0, len(data))):
        return [(0, data, True)]
    return [(start, memoryview(data)[start:end], False) for start, end in dirty]
