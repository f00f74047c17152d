"""Write-behind: gathers blocks into large requests, and sends each to the replicas of its column."""

import errno
import itertools
from collections.abc import Callable
from functools import partial

import trio

from pfsfuse.client.cache.block_cache import Block
from pfsfuse.client.cache.inode import File
from pfsfuse.client.counters import Counters
from pfsfuse.client.data.quorum_write import Transfer
from pfsfuse.client.file_servers import FileServers
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, TRANSFER_BYTES, Piece, Write, Written, checksum
from pfsfuse.protocol.ranges import EVERYTHING, Range
from pfsfuse.protocol.recipe import Run
from pfsfuse.rpc.channel import Call
from pfsfuse.rpc.frames import Buffer
from pfsfuse.system.condition import Condition

GATHER_S = 0.02
STRAGGLER_S = 0.25
MAX_PIECES = 256
MAX_PATCHES_PER_BLOCK = 128
MAX_GATHERED = 64  # requests
REQUEST_OVERHEAD_BYTES = 4096  # so that the window bounds tiny requests too


class WriteBehind:
    """Takes written blocks from the writer, the harvester and the committer, and gets them stored.

    Handing blocks over never waits, so the caller first makes sure of `has_room`: each server has its own
    part of the window, and one that is away holds up no other. Blocks of one column are gathered into a
    `Transfer` until it is full, somebody waits for it, or `GATHER_S` has passed. Each handover gets a new
    version, so replicas end up with the last write in whatever order requests reach them.
    """

    def __init__(
        self,
        servers: FileServers,
        window_bytes: int,
        counters: Counters,
        on_sent: Callable[[File, Range], None],
        on_failed: Callable[[File, Range], None],
    ) -> None:
        self._servers, self._window_bytes, self._counters = servers, window_bytes, counters
        self._on_sent, self.on_failed = on_sent, on_failed
        self._gathering: dict[tuple[File, int], Transfer] = {}  # by column, oldest first
        self._gathered_bytes = 0
        self._in_flight: dict[File, dict[Transfer, None]] = {}
        self._began = Condition()
        self._versions = itertools.count(1)
        servers.on_unreachable = self._advance_all

    async def run(self) -> None:
        """Sends what has not grown into a full request after a moment."""
        while True:
            if not self._gathering:  # not a loop, or each file that is closed at once would wake it anew
                await self._began.wait()
            await trio.sleep(GATHER_S)
            for transfer in list(self._gathering.values()):
                self._send(transfer)

    def has_room(self, file: File, block: int) -> bool:
        recipe, channels = file.recipe, self._servers.channels
        limit = max(self._window_bytes // (len(channels) or 1), 2 * TRANSFER_BYTES)
        up = full_up = full_away = 0
        for name in recipe.columns[recipe.locate(block)[0]]:
            channel = self._servers.channel(name)
            if channel.unreachable:
                full_away += channel.unacknowledged_bytes >= limit
            else:
                up += 1
                full_up += channel.unacknowledged_bytes >= limit
        return not full_up and (up >= recipe.write_quorum or not full_away)

    async def room(self, file: File, block: int) -> None:
        while not self.has_room(file, block):
            await self._servers.progress.wait()

    def send_whole(self, file: File, run: Run, data: memoryview) -> None:
        """Whole blocks, straight from a buffer that does not change. With no data, punches them."""
        size, version = file.recipe.block_size if data else 0, (file.grant, next(self._versions))
        span, first = (run.first, run.end), run.first_in_object
        pieces = [
            Piece(first + index, 0, size, checksum(data[index * size : (index + 1) * size]), version, True)
            for index in range(run.end - run.first)
        ]
        transfer = self._transfer_for(file, run.column, span, len(data), len(pieces), fills=bool(data))
        transfer.request.pieces += pieces
        transfer.bulk.append(data)
        transfer.new += file.extents.gaps(*span)
        self._gathered(transfer, span, len(data))

    def send_blocks(self, file: File, blocks: list[tuple[int, Block]]) -> None:
        """Dirty blocks. They are clean when this returns.

        A block goes whole or as patches. A replica that missed an earlier write must not pass for current
        after a patch, so patches for replicas name the checksum that the block must have afterwards.
        """
        recipe, version = file.recipe, (file.grant, next(self._versions))
        for number, block in blocks:
            (column, in_object), span = recipe.locate(number), (number, number + 1)
            is_new, patches = block.is_new, block.take_patches(is_replicated=recipe.replicas > 1)
            whole = None
            if recipe.replicas > 1 or not patches:
                assert block.complete
                whole = Piece(in_object, 0, len(block.data), checksum(block.data), version, True)
            size = whole.length if whole else sum([len(data) for _, data in patches])
            transfer = self._transfer_for(file, column, span, size, len(patches) or 1, fills=True)
            pieces, result = transfer.request.pieces, whole.checksum if whole else None
            for offset, data in patches:
                pieces.append(Piece(in_object, offset, len(data), checksum(data), version, False, result))
                transfer.bulk.append(data)
            if whole and patches:
                transfer.whole[in_object] = whole, block.data
            elif whole:
                pieces.append(whole)
                transfer.bulk.append(block.data)
            if is_new:
                transfer.new.append(span)
            self._gathered(transfer, span, size)
        self._counters.write_backs += len(blocks)

    def send_all(self, file: File) -> list[Transfer]:
        """Send what is gathered of the file. Returns its transfers that some replica has yet to answer."""
        for transfer in [t for t in self._gathering.values() if t.file is file]:
            self._send(transfer)
        return list(self._in_flight.get(file, ()))

    def is_sending(self, file: File) -> bool:
        """Whether some write of the file that was handed over is not yet answered by every replica."""
        return file in self._in_flight or any(one is file for one, _ in self._gathering)

    async def stored(self, file: File, span: Range) -> list[Transfer]:
        """Wait until what was handed over so far of these blocks has reached its quorum, or failed."""
        for transfer in [t for t in self._gathering.values() if t.file is file and t.blocks.overlaps(*span)]:
            self._send(transfer)
        transfers = [t for t in self._in_flight.get(file, ()) if t.blocks.overlaps(*span)]
        for transfer in transfers:
            while not transfer.decided:
                await self._servers.progress.wait()
        return transfers

    async def wait_for_replicas(self, file: File) -> None:
        """Like `stored`, then for the other replicas. One that takes too long counts as having missed it."""
        transfers = await self.stored(file, EVERYTHING)
        if any(transfer.calls for transfer in transfers):
            with trio.move_on_after(STRAGGLER_S):
                for transfer in transfers:
                    while transfer.calls:
                        await self._servers.progress.wait()
            for transfer in transfers:
                if transfer.calls:
                    transfer.record_replicas()

    def _transfer_for(
        self, file: File, column: int, span: Range, size: int, pieces: int, *, fills: bool
    ) -> Transfer:
        """The column's transfer that is being gathered, or a new one if these blocks cannot join it."""
        transfer = self._gathering.get((file, column))
        if transfer and (
            transfer.size + size > TRANSFER_BYTES
            or len(transfer.request.pieces) + pieces > MAX_DESCRIBED
            or transfer.fills != fills
            or transfer.blocks.overlaps(*span)
        ):
            self._send(transfer)
            transfer = None
        if transfer is None:
            request, servers = Write(file.recipe.object_ref(column), []), list(file.recipe.columns[column])
            transfer = self._gathering[file, column] = Transfer(file, column, request, fills, servers)
            self._began.fire()
        return transfer

    def _gathered(self, transfer: Transfer, span: Range, size: int) -> None:
        file = transfer.file
        transfer.blocks.add(*span)
        transfer.size += size
        self._gathered_bytes += size
        self._on_sent(file, span)
        if (
            transfer.size > TRANSFER_BYTES - file.recipe.block_size
            or len(transfer.request.pieces) >= MAX_PIECES
        ):
            self._send(transfer)
        while self._gathered_bytes > self._window_bytes // 2 or len(self._gathering) > MAX_GATHERED:
            self._send(next(iter(self._gathering.values())))

    def _send(self, transfer: Transfer) -> None:
        del self._gathering[transfer.file, transfer.column]
        self._gathered_bytes -= transfer.size
        if not transfer.file.lost:
            self._in_flight.setdefault(transfer.file, {})[transfer] = None
            self._advance(transfer)

    def _advance(self, transfer: Transfer) -> None:
        """Send to every replica that is up, and to those that are away only if the quorum needs them."""
        file, channel = transfer.file, self._servers.channel
        if not transfer.decided:
            quorum = file.recipe.write_quorum
            if transfer.unasked:
                likely = sum([not channel(name).unreachable for name in (*transfer.calls, *transfer.unasked)])
                for name in list(transfer.unasked):
                    if len(transfer.acknowledged) + likely < quorum or not channel(name).unreachable:
                        transfer.unasked.remove(name)
                        self._call(transfer, name, transfer.request, transfer.bulk)
            if len(transfer.acknowledged) >= quorum:
                transfer.succeed()
            elif len(transfer.acknowledged) + len(transfer.calls) < quorum:
                transfer.fail()
                for span in transfer.blocks:
                    self.on_failed(file, span)
        if transfer.decided:
            for name in [name for name in transfer.calls if channel(name).unreachable]:
                channel(name).abandon(self._end_call(transfer, name))
            if not transfer.calls:
                transfer.record_replicas()
                del self._in_flight[file][transfer]
                if not self._in_flight[file]:
                    del self._in_flight[file]

    def _advance_all(self) -> None:
        for transfer in [transfer for transfers in self._in_flight.values() for transfer in transfers]:
            self._advance(transfer)

    def _call(self, transfer: Transfer, name: str, request: Write, bulk: list[Buffer]) -> None:
        channel = self._servers.channel(name)
        transfer.calls[name] = channel.submit(request, bulk, partial(self._answered, transfer, name))
        channel.unacknowledged_bytes += transfer.size + REQUEST_OVERHEAD_BYTES
        self._counters.data_requests += 1
        self._counters.stored_bytes += sum(map(len, bulk))

    def _end_call(self, transfer: Transfer, name: str) -> Call[Written]:
        self._servers.channels[name].unacknowledged_bytes -= transfer.size + REQUEST_OVERHEAD_BYTES
        return transfer.calls.pop(name)

    def _answered(self, transfer: Transfer, name: str, call: Call[Written]) -> None:
        self._end_call(transfer, name)
        if not call.error:
            transfer.acknowledge(name, call.reply)
        elif (
            call.error.errno == errno.ENODATA and call.request is transfer.request and not transfer.file.lost
        ):
            self._call(transfer, name, *transfer.without_patches())
        else:
            transfer.error = call.error
        self._advance(transfer)
        self._servers.progress.fire()
