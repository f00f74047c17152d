"""Write-behind: gathers blocks into large requests, and sends them within a window for each server."""

import itertools
from collections.abc import Callable

import trio

from pfsfuse.client.cache.block_cache import Block
from pfsfuse.client.cache.inode import File
from pfsfuse.client.counters import Counters
from pfsfuse.client.data.quorum_write import QuorumWriter, Transfer
from pfsfuse.client.file_servers import FileServers
from pfsfuse.protocol.messages.data import MAX_DESCRIBED, TRANSFER_BYTES, Piece, Write, checksum
from pfsfuse.protocol.ranges import EVERYTHING, Range
from pfsfuse.protocol.recipe import Run
from pfsfuse.rpc.frames import Buffer
from pfsfuse.system.condition import Condition

GATHER_S = 0.02
MAX_PIECES = 256
MAX_PATCHES_PER_BLOCK = 128
MAX_GATHERED = 64  # requests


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
        self._on_sent = on_sent
        self._transfers = QuorumWriter(servers, counters, on_failed)
        self._gathering: dict[tuple[File, int], Transfer] = {}  # by column, oldest first
        self._gathered_bytes = 0
        self._began = Condition()
        self._versions = itertools.count(1)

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
        up = crowded_up = crowded_away = 0
        for name in recipe.columns[recipe.locate(block)[0]]:
            channel = self._servers.channel(name)
            if channel.unreachable:
                crowded_away += channel.unacknowledged_bytes >= limit
            else:
                up += 1
                crowded_up += channel.unacknowledged_bytes >= limit
        return not crowded_up and (up >= recipe.write_quorum or not crowded_away)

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
        self._gather(file, run, pieces, [data], file.extents.gaps(run.first, run.end), fills=bool(data))

    def send_blocks(self, file: File, blocks: list[tuple[int, Block]]) -> None:
        """Dirty blocks. They are clean when this returns."""
        recipe, version = file.recipe, (file.grant, next(self._versions))
        for number, block in blocks:
            column, in_object = recipe.locate(number)
            new = [(number, number + 1)] if block.is_new else []
            pieces, bulk = list[Piece](), list[Buffer]()
            for offset, data, whole in _parts(block, recipe.replicas):
                pieces.append(Piece(in_object, offset, len(data), checksum(data), version, whole))
                bulk.append(data)
            self._gather(file, Run(column, number, number + 1, in_object), pieces, bulk, new, fills=True)
        self._counters.write_backs += len(blocks)

    def send_all(self, file: File) -> list[Transfer]:
        """Send what is gathered of the file. Returns its transfers that some replica has yet to answer."""
        for transfer in [t for t in self._gathering.values() if t.file is file]:
            self._send(transfer)
        return self._transfers.in_flight(file)

    def is_sending(self, file: File) -> bool:
        """Whether some write of the file that was handed over is not yet answered by every replica."""
        return bool(self._transfers.in_flight(file)) or any(one is file for one, _ in self._gathering)

    async def stored(self, file: File, span: Range) -> list[Transfer]:
        """Wait until what was handed over so far of these blocks has reached its quorum, or failed."""
        for transfer in [t for t in self._gathering.values() if t.file is file and t.blocks.overlaps(*span)]:
            self._send(transfer)
        return await self._transfers.decided(file, span)

    async def settled(self, file: File) -> None:
        """Like `stored`, and then until it is known which replicas missed something."""
        await self._transfers.await_stragglers(await self.stored(file, EVERYTHING))

    def _gather(
        self, file: File, run: Run, pieces: list[Piece], bulk: list[Buffer], new: list[Range], *, fills: bool
    ) -> None:
        key, size, recipe = (file, run.column), sum(map(len, bulk)), file.recipe
        transfer = self._gathering.get(key)
        if transfer and (
            transfer.size + size > TRANSFER_BYTES
            or len(transfer.request.pieces) + len(pieces) > MAX_DESCRIBED
            or transfer.fills != fills
            or transfer.blocks.overlaps(run.first, run.end)
        ):
            self._send(transfer)
            transfer = None
        if transfer is None:
            request, servers = Write(recipe.share(run.column), []), list(recipe.columns[run.column])
            transfer = self._gathering[key] = Transfer(file, run.column, request, fills, servers)
            self._began.fire()
        transfer.request.pieces += pieces
        transfer.bulk += bulk
        transfer.new += new
        transfer.blocks.add(run.first, run.end)
        transfer.size += size
        self._gathered_bytes += size
        self._on_sent(file, (run.first, run.end))
        if transfer.size > TRANSFER_BYTES - recipe.block_size or len(transfer.request.pieces) >= MAX_PIECES:
            self._send(transfer)
        while self._gathered_bytes > self._window_bytes // 2 or len(self._gathering) > MAX_GATHERED:
            self._send(next(iter(self._gathering.values())))

    def _send(self, transfer: Transfer) -> None:
        del self._gathering[transfer.file, transfer.column]
        self._gathered_bytes -= transfer.size
        self._transfers.start(transfer)


def _parts(block: Block, replicas: int) -> list[tuple[int, bytes, bool]]:
    """What to send of a dirty block, as (offset, bytes, whole). Leaves the block clean.

    Replicas get whole blocks only: one that missed an earlier write would pass for current after a patch.
    """
    assert block.dirty
    dirty, block.dirty = block.dirty, None
    is_new, block.is_new = block.is_new, False
    if block.complete and (is_new or replicas > 1 or len(dirty) > 1 or dirty.covers(0, len(block.data))):
        block.data = bytes(block.data)
        return [(0, block.data, True)]
    patches = [(start, block.slice(start, end), False) for start, end in dirty]
    if not block.complete:
        block.data = b""  # or the zeros between the patches would pass for a clean part
    return patches
