"""Sends a write to the replicas of its column, and keeps track of it until a quorum has it."""

import errno
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import trio

from pfsfuse.client.cache.inode import File
from pfsfuse.client.counters import Counters
from pfsfuse.client.file_servers import FileServers
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.data import Write, Written
from pfsfuse.protocol.ranges import Range, RangeSet
from pfsfuse.rpc.channel import Call
from pfsfuse.rpc.frames import Buffer

log = logging.getLogger(__name__)
STRAGGLER_S = 0.25
REQUEST_OVERHEAD_BYTES = 4096  # so that the window bounds tiny requests too


@dataclass(slots=True, eq=False)
class Transfer:
    file: File
    column: int
    request: Write
    fills: bool  # if not, it punches its blocks
    unasked: list[str]
    blocks: RangeSet = field(default_factory=RangeSet)  # of the file
    new: list[Range] = field(default_factory=list)  # those that were holes
    bulk: list[Buffer] = field(default_factory=list)
    size: int = 0
    calls: dict[str, Call[Written]] = field(default_factory=dict)
    acknowledged: set[str] = field(default_factory=set)
    error: OSError | None = None
    decided: bool = False  # it has its quorum, or never will


class QuorumWriter:
    def __init__(
        self, servers: FileServers, counters: Counters, on_failed: Callable[[File, Range], None]
    ) -> None:
        self._servers, self._counters, self._on_failed = servers, counters, on_failed
        self._files: dict[File, dict[Transfer, None]] = {}
        servers.on_unreachable = self._reconsider_all

    def start(self, transfer: Transfer) -> None:
        if not transfer.file.lost:
            self._files.setdefault(transfer.file, {})[transfer] = None
            self._advance(transfer)

    def in_flight(self, file: File) -> list[Transfer]:
        return list(self._files.get(file, ()))

    async def decided(self, file: File, span: Range) -> list[Transfer]:
        """Wait until those that touch the blocks have reached their quorum, or failed."""
        transfers = [transfer for transfer in self._files.get(file, ()) if transfer.blocks.overlaps(*span)]
        for transfer in transfers:
            while not transfer.decided:
                await self._servers.progress.wait()
        return transfers

    async def await_stragglers(self, transfers: list[Transfer]) -> None:
        """A replica that is still busy after a moment is taken to have missed the write."""
        if any(transfer.calls for transfer in transfers):
            with trio.move_on_after(STRAGGLER_S):
                for transfer in transfers:
                    while transfer.calls:
                        await self._servers.progress.wait()
            for transfer in transfers:
                if transfer.calls:
                    self._account(transfer)

    def _advance(self, transfer: Transfer) -> None:
        """Send to every replica that is up, and to those that are away only if the quorum needs them."""
        quorum, channel = transfer.file.recipe.write_quorum, self._servers.channel
        if not transfer.decided:
            if transfer.unasked:
                likely = sum([not channel(name).unreachable for name in (*transfer.calls, *transfer.unasked)])
                for name in list(transfer.unasked):
                    if len(transfer.acknowledged) + likely < quorum or not channel(name).unreachable:
                        self._send(transfer, name)
            if len(transfer.acknowledged) >= quorum:
                transfer.decided = True
                for span in transfer.blocks if transfer.fills else ():
                    transfer.file.written().filled.add(*span)
            elif len(transfer.acknowledged) + len(transfer.calls) < quorum:
                transfer.decided = True
                self._fail(transfer)
        if transfer.decided:
            for name in [name for name in transfer.calls if channel(name).unreachable]:
                channel(name).abandon(self._end_call(transfer, name))
            if not transfer.calls:
                self._account(transfer)
                del self._files[transfer.file][transfer]
                if not self._files[transfer.file]:
                    del self._files[transfer.file]

    def _send(self, transfer: Transfer, name: str) -> None:
        channel = self._servers.channel(name)
        transfer.unasked.remove(name)
        transfer.calls[name] = channel.submit(
            transfer.request, transfer.bulk, partial(self._done, transfer, name)
        )
        channel.unacknowledged_bytes += transfer.size + REQUEST_OVERHEAD_BYTES
        self._counters.data_requests += 1
        self._counters.stored_bytes += transfer.size

    def _end_call(self, transfer: Transfer, name: str) -> Call[Written]:
        self._servers.channels[name].unacknowledged_bytes -= transfer.size + REQUEST_OVERHEAD_BYTES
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
        if transfer.request.ref.object != recipe.object + transfer.column:
            return  # the file was emptied meanwhile
        if len(transfer.acknowledged) >= recipe.write_quorum and transfer.fills:
            unsynced = writes.unsynced.setdefault(
                (transfer.column, frozenset(transfer.acknowledged)), RangeSet()
            )
            for span in transfer.blocks:
                unsynced.add(*span)
        if recipe.replicas > max(1, len(transfer.acknowledged)):
            for span in transfer.blocks:
                writes.missed.add(*span)

    def _fail(self, transfer: Transfer) -> None:
        file, error = transfer.file, transfer.error or fail(errno.EIO)
        if error.errno not in (errno.ENOSPC, errno.EFBIG):
            error = fail(errno.EIO, error.strerror or "")
        if not (file.written().failed or file.lost):
            log.warning("lost a write to %s: %s", file.inode.describe(), error.strerror)
        file.written().failed = True
        file.recipe.suspect = file.recipe.replicas > 1
        for span in transfer.new:
            file.extents.remove(*span)
        file.inode.note_error(error)
        for span in transfer.blocks:
            self._on_failed(file, span)

    def _reconsider_all(self) -> None:
        for transfer in [transfer for transfers in self._files.values() for transfer in transfers]:
            self._advance(transfer)
