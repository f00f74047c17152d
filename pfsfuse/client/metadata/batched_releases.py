"""What a client tells the metadata server in batches, since nobody waits for it."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeVar

import trio

from pfsfuse.client.cache.inode import File
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.session import Session
from pfsfuse.protocol.messages.metadata import Closed, Finished, Forget
from pfsfuse.system.condition import Condition

T = TypeVar("T")
GATHER_FORGETS_S = 0.02
GATHER_CLOSES_S = 0.25
BATCH = 1024
MAX_CLOSES = 65_536


class BatchedReleases:
    """Forgotten inodes, write tokens of closed files, and times of closes. Each kind gathers for a moment."""

    def __init__(self, session: Session, table: InodeTable) -> None:
        self._session, self._table = session, table
        self._close_times: dict[int, int] = {}
        self._closed_writers: set[File] = set()
        self._has_closed = Condition()

    def closed_at(self, ino: int, when: int) -> None:
        if len(self._close_times) < MAX_CLOSES:
            self._close_times[ino] = when
        self._has_closed.fire()

    def closed_for_writing(self, file: File) -> None:
        """Unless it is opened again soon, its write token goes back, and others need not ask about it."""
        self._closed_writers.add(file)
        self._has_closed.fire()

    def finish(self, files: list[File]) -> None:
        """Give back the write tokens of those files that are closed and committed."""
        writing = self._table.writing
        done = [
            f for f in files if not (f.inode.write_handles or f.range_locks or f.revoking or f.is_uncommitted)
        ]
        for file in done:
            file.write.clear()
            writing.discard(file)
        for batch in _batches(done):
            self._session.notify(Finished([file.inode.ino for file in batch]))

    async def send_close_times(self) -> None:
        times, self._close_times = list(self._close_times.items()), {}
        for batch in _batches(times):
            await self._session.valid()
            await self._session.call(Closed(batch))  # not `ask`, which counts a program's round trips

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report_forgets)
            await self._report_closes()

    async def _report_forgets(self) -> None:
        table = self._table
        while True:
            while not table.forgotten:
                await table.has_forgotten.wait()
            await trio.sleep(GATHER_FORGETS_S)
            forgotten, table.forgotten = table.forgotten, []
            for batch in _batches(forgotten):
                self._session.notify(Forget(batch))

    async def _report_closes(self) -> None:
        while True:
            while not (self._close_times or self._closed_writers):
                await self._has_closed.wait()
            writers, self._closed_writers = self._closed_writers, set()
            await trio.sleep(GATHER_CLOSES_S)
            self.finish([file for file in writers - self._closed_writers if file in self._table.writing])
            with contextlib.suppress(OSError):
                await self.send_close_times()


def _batches(items: Sequence[T]) -> Iterator[list[T]]:
    return (list(items[start : start + BATCH]) for start in range(0, len(items), BATCH))
