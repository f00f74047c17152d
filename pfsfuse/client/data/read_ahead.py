"""Runs of blocks that are on their way, or have arrived and are not yet read: a window beside the cache."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import trio

from pfsfuse.client.cache.inode import File
from pfsfuse.client.data.quorum_read import QuorumReader
from pfsfuse.client.data.write_behind import WriteBehind
from pfsfuse.client.file_servers import FileServers
from pfsfuse.protocol.messages.data import MAX_FIRST_BLOCKS, TRANSFER_BYTES
from pfsfuse.protocol.ranges import Range, RangeSet, overlap
from pfsfuse.protocol.recipe import Run
from pfsfuse.rpc.frames import Buffer

ABANDONED_AFTER_S = 1.0


@dataclass(slots=True, eq=False)
class Chunk:
    file: File
    run: Run
    size: int
    started_at: float
    data: Buffer | None = None  # None after `done`: it failed or was dropped, and the reader fetches it
    done: trio.Event = field(default_factory=trio.Event)
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)


class ReadAhead:
    def __init__(
        self,
        servers: FileServers,
        fetcher: QuorumReader,
        behind: WriteBehind,
        window_bytes: int,
        nursery: trio.Nursery,
    ) -> None:
        self.window_bytes = window_bytes
        self._servers, self._fetcher, self._behind, self._nursery = servers, fetcher, behind, nursery
        self._files: dict[File, dict[Chunk, None]] = {}
        self._oldest_first: dict[Chunk, None] = {}
        self._guessed: dict[Chunk, None] = {}  # those of files that no program has asked for, oldest first
        self._unsent: dict[str, list[Chunk]] = {}  # by server
        self._bytes = self._guessed_bytes = 0

    async def fetch(self, file: File, run: Run) -> Buffer:
        if file.writes:
            await self._behind.stored(file, (run.first, run.end))
        return await self._fetcher.fetch(file, run)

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
            self._nursery.start_soon(self._fill, chunk)

    def guess(self, file: File) -> bool:
        """Fetch all of a file that nobody has asked for. Returns False if there is no room for it yet.

        Guesses may be wrong, so they get half of the window, and displace nothing but stale guesses.
        """
        if file in self._files or not all(map(self._servers.is_up, file.recipe.columns[0])):
            return True
        chunks = list(_chunks(file, file.extents))
        size = sum([chunk.size for chunk in chunks])
        if size > self.window_bytes // 2:
            return True
        while self._guessed_bytes + size > self.window_bytes // 2 or self._bytes + size > self.window_bytes:
            oldest = next(iter(self._guessed), None)
            if not (oldest and oldest.done.is_set() and _is_abandoned(oldest, chunks[0].started_at)):
                return False
            self.retire(oldest)
        self._guessed_bytes += size
        for chunk in chunks:
            self._guessed[chunk] = None
            self._add(chunk)
            if file.recipe.replicas == chunk.run.end == 1:
                self._gather(file.recipe.columns[0][0], chunk)
            else:
                self._nursery.start_soon(self._fill, chunk)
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
            chunk.scope.cancel()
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
            if oldest.file is chunk.file and not oldest.done.is_set():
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
            self._fetcher.fetch_first_blocks(server, [c.file for c in chunks], partial(self._take, chunks))

    def _take(self, chunks: list[Chunk], found: list[bytes | None]) -> None:
        for chunk, data in zip(chunks, found, strict=True):
            if data is None:
                self.retire(chunk)
            elif chunk in self._oldest_first:
                chunk.data = data
            chunk.done.set()

    async def _fill(self, chunk: Chunk) -> None:
        try:
            with chunk.scope:
                chunk.data = await self.fetch(chunk.file, chunk.run)
        except OSError:
            self.retire(chunk)
        finally:
            chunk.done.set()


def _chunks(file: File, spans: RangeSet) -> Iterator[Chunk]:
    block_size, now = file.recipe.block_size, trio.current_time()
    for span in spans:
        for run in file.recipe.runs(*span, TRANSFER_BYTES // block_size):
            yield Chunk(file, run, min((run.end - run.first) * block_size, max(file.size, 4096)), now)


def _is_abandoned(chunk: Chunk, now: float) -> bool:
    return now - chunk.started_at >= ABANDONED_AFTER_S
