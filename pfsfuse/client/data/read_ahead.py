"""Runs of blocks that are on their way, or have arrived and are not yet read: a window beside the cache."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import trio

from pfsfuse.client.cache.inode import File
from pfsfuse.client.data.layer_read import LayerReader
from pfsfuse.client.data.quorum_read import QuorumReader
from pfsfuse.client.data.write_behind import WriteBehind
from pfsfuse.client.file_servers import FileServers
from pfsfuse.protocol.messages.data import MAX_FIRST_BLOCKS, TRANSFER_BYTES
from pfsfuse.protocol.ranges import EVERYTHING, Range, RangeSet, overlap
from pfsfuse.protocol.recipe import Run
from pfsfuse.rpc.frames import Buffer

ABANDONED_AFTER_S = 1.0


@dataclass(slots=True, eq=False)
class Chunk:
    file: File
    run: Run
    size: int
    started_at: float
    done: bool = False
    data: Buffer | None = None  # None when `done`: it failed or was dropped, and the reader fetches it
    cancel: Callable[[], None] | None = None


class ReadAhead:
    """The reader's way to the file servers: it fetches blocks on demand, or early into a bounded window.

    A fetch first waits for this client's own writes of those blocks. A chunk is valid only under the token
    that it was started with: whoever gives the token up, or writes the blocks, must `drop` it. A chunk that
    fails is dropped in silence, and the read that needs it meets the error itself.
    """

    def __init__(
        self,
        servers: FileServers,
        quorum_reader: QuorumReader,
        layer_reader: LayerReader,
        behind: WriteBehind,
        window_bytes: int,
        nursery: trio.Nursery,
    ) -> None:
        self.window_bytes = window_bytes
        self._servers, self._behind, self._nursery = servers, behind, nursery
        self._quorum_reader, self._layer_reader = quorum_reader, layer_reader
        self._files: dict[File, dict[Chunk, None]] = {}
        self._oldest_first: dict[Chunk, None] = {}
        self._guessed: dict[Chunk, None] = {}  # those of files that no program has asked for, oldest first
        self._unsent: dict[str, list[Chunk]] = {}  # by server
        self._bytes = self._guessed_bytes = 0

    async def fetch(self, file: File, run: Run) -> Buffer:
        if file.writes:
            await self._behind.stored(file, (run.first, run.end))
        return await self._layer_reader.fetch(file, run)

    async def fetch_part(self, file: File, block: int, start: int, length: int) -> bytes | None:
        """Some bytes of a block, or None if the whole block is on its way or has to be fetched."""
        if file in self._files and self.within(file, (block, block + 1)):
            return None
        if file.writes:
            await self._behind.stored(file, (block, block + 1))
        return await self._layer_reader.fetch_part(file, block, start, length)

    def take_whole(self, file: File) -> Buffer | None:
        """The bytes of a file of one block, if they have arrived. They leave the window."""
        for chunk in self._files.get(file, ()):
            if chunk.data is not None and not chunk.run.first:
                self.retire(chunk)
                return chunk.data
        return None

    async def wait_for(self, chunk: Chunk) -> None:
        while not chunk.done:
            await self._servers.progress.wait()

    def within(self, file: File, span: Range) -> list[Chunk]:
        if file not in self._files:
            return []
        return [chunk for chunk in self._files[file] if overlap((chunk.run.first, chunk.run.end), span)]

    def start(self, file: File, spans: RangeSet) -> None:
        """Fetch these blocks, less those on their way, as far as the window has room."""
        for chunk in self._files.get(file, ()):
            spans.remove(chunk.run.first, chunk.run.end)
        for chunk in _chunks(file, spans):
            if not self._make_room(chunk):
                return
            self._add(chunk)
            self._begin(chunk)

    def guess(self, file: File) -> bool:
        """Fetch all of a file that nobody has asked for. Returns False if there is no room for it yet.

        Guesses may be wrong, so they get half of the window, and displace nothing but stale guesses.
        """
        if file in self._files or not all(map(self._servers.is_up, file.recipe.columns[0])):
            return True
        chunks = list(_chunks(file, file.data_within(EVERYTHING)))
        size = sum([chunk.size for chunk in chunks])
        if size > self.window_bytes // 2:
            return True
        while self._guessed_bytes + size > self.window_bytes // 2 or self._bytes + size > self.window_bytes:
            oldest = next(iter(self._guessed), None)
            if not (oldest and oldest.done and _is_abandoned(oldest, chunks[0].started_at)):
                return False
            self.retire(oldest)
        self._guessed_bytes += size
        for chunk in chunks:
            self._guessed[chunk] = None
            self._add(chunk)
            if file.recipe.replicas == chunk.run.end == 1 and not file.shares:
                self._gather(file.recipe.columns[0][0], chunk)
            else:
                self._begin(chunk)
        return True

    def send_guesses(self) -> None:
        """After some calls of `guess`, with no wait since."""
        for server in list(self._unsent):
            self._send(server)

    def drop(self, file: File, span: Range) -> None:
        for chunk in self.within(file, span):
            self.retire(chunk)

    def retire(self, chunk: Chunk) -> None:
        if chunk in self._oldest_first:
            if not chunk.done:
                if chunk.cancel:
                    chunk.cancel()
                chunk.done = True
                self._servers.progress.fire()
            chunk.cancel = None
            self._bytes -= chunk.size
            if chunk in self._guessed:
                del self._guessed[chunk]
                self._guessed_bytes -= chunk.size
            del self._oldest_first[chunk], self._files[chunk.file][chunk]
            if not self._files[chunk.file]:
                del self._files[chunk.file]

    def _make_room(self, chunk: Chunk) -> bool:
        while self._bytes + chunk.size > self.window_bytes:
            oldest = next(iter(self._oldest_first), None)
            if oldest is None or not _is_abandoned(oldest, chunk.started_at):
                return False
            if oldest.file is chunk.file and not oldest.done:
                return False  # the link is slow, not the reader gone
            self.retire(oldest)
        return True

    def _add(self, chunk: Chunk) -> None:
        self._files.setdefault(chunk.file, {})[chunk] = self._oldest_first[chunk] = None
        self._bytes += chunk.size

    def _gather(self, server: str, chunk: Chunk) -> None:
        """Files of one block share a request, which would otherwise cost more than their bytes do."""
        batch = self._unsent.get(server, [])
        if len(batch) == MAX_FIRST_BLOCKS or sum([c.size for c in batch]) + chunk.size > TRANSFER_BYTES:
            self._send(server)
        self._unsent.setdefault(server, []).append(chunk)

    def _send(self, server: str) -> None:
        if chunks := self._unsent.pop(server, None):
            self._quorum_reader.fetch_first_blocks(
                server, [c.file for c in chunks], partial(self._take, chunks)
            )

    def _begin(self, chunk: Chunk) -> None:
        """A task costs as much as copying a quarter of a transfer, so only a fetch that may wait gets one."""
        file, chunk.cancel = chunk.file, None
        if file.recipe.replicas == 1 and not (file.writes and self._behind.is_sending(file)):
            chunk.cancel = self._layer_reader.start_only_copy(file, chunk.run, partial(self._arrive, chunk))
        if chunk.cancel is None:
            scope = trio.CancelScope()
            chunk.cancel = scope.cancel
            self._nursery.start_soon(self._fill, chunk, scope)

    async def _fill(self, chunk: Chunk, scope: trio.CancelScope) -> None:
        data = None
        with scope, contextlib.suppress(OSError):
            data = await self.fetch(chunk.file, chunk.run)
        self._arrive(chunk, data)

    def _take(self, chunks: list[Chunk], found: list[bytes | None]) -> None:
        for chunk, data in zip(chunks, found, strict=True):
            if data is None and not chunk.done and self._servers.is_up(chunk.file.recipe.columns[0][0]):
                self._begin(chunk)  # probably it is not in the server's memory, and a `Read` waits for it
            else:
                self._arrive(chunk, data)

    def _arrive(self, chunk: Chunk, data: Buffer | None) -> None:
        if not chunk.done:
            chunk.done, chunk.data = True, data
            if data is None:
                self.retire(chunk)
            self._servers.progress.fire()


def _chunks(file: File, spans: RangeSet) -> Iterator[Chunk]:
    block_size, now = file.recipe.block_size, trio.current_time()
    for span in spans:
        for run in file.recipe.runs(*span, TRANSFER_BYTES // block_size):
            yield Chunk(file, run, min((run.end - run.first) * block_size, max(file.size, 4096)), now)


def _is_abandoned(chunk: Chunk, now: float) -> bool:
    return now - chunk.started_at >= ABANDONED_AFTER_S
