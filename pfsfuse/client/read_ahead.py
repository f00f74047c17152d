"""Runs of blocks that are on their way, or have arrived and are not yet read: a window beside the cache."""

from dataclasses import dataclass, field

import trio

from pfsfuse.client.fetcher import Fetcher
from pfsfuse.client.inode import File
from pfsfuse.client.write_behind import WriteBehind
from pfsfuse.protocol.data_messages import TRANSFER_BYTES
from pfsfuse.protocol.frames import Buffer
from pfsfuse.protocol.ranges import Range, RangeSet, overlap
from pfsfuse.protocol.recipe import Run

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
        self, fetcher: Fetcher, behind: WriteBehind, window_bytes: int, nursery: trio.Nursery
    ) -> None:
        self.window_bytes = window_bytes
        self._fetcher, self._behind, self._nursery = fetcher, behind, nursery
        self._files: dict[File, dict[Chunk, None]] = {}
        self._oldest_first: dict[Chunk, None] = {}
        self._bytes = 0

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
        block_size, now = file.recipe.block_size, trio.current_time()
        for span in spans:
            for run in file.recipe.runs(*span, TRANSFER_BYTES // block_size):
                chunk = Chunk(file, run, min((run.end - run.first) * block_size, max(file.size, 4096)), now)
                if not self._make_room(chunk):
                    return
                self._files.setdefault(file, {})[chunk] = self._oldest_first[chunk] = None
                self._bytes += chunk.size
                self._nursery.start_soon(self._fill, chunk)

    def drop(self, file: File, span: Range) -> None:
        for chunk in self.within(file, span):
            self.retire(chunk)

    def retire(self, chunk: Chunk) -> None:
        if chunk in self._oldest_first:
            chunk.scope.cancel()
            self._bytes -= chunk.size
            del self._oldest_first[chunk], self._files[chunk.file][chunk]
            if not self._files[chunk.file]:
                del self._files[chunk.file]

    def _make_room(self, chunk: Chunk) -> bool:
        while self._bytes + chunk.size > self.window_bytes:
            oldest = next(iter(self._oldest_first), None)
            if oldest is None or chunk.started_at - oldest.started_at < ABANDONED_AFTER_S:
                return False
            if oldest.file is chunk.file and not oldest.done.is_set():
                return False  # the link is slow, not the reader gone
            self.retire(oldest)
        return True

    async def _fill(self, chunk: Chunk) -> None:
        try:
            with chunk.scope:
                chunk.data = await self.fetch(chunk.file, chunk.run)
        except OSError:
            self.retire(chunk)
        finally:
            chunk.done.set()
