"""The flusher: no block stays dirty for longer than one period."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

FileT = TypeVar("FileT")
MAX_AT_ONCE = 64


async def run_flusher(
    period_s: float, files: Callable[[], Iterable[FileT]], flush: Callable[[FileT], Awaitable[None]]
) -> None:
    """Files are flushed side by side, so that one whose server is away holds up no other."""
    slots, busy = trio.Semaphore(MAX_AT_ONCE), set[FileT]()

    async def flush_one(file: FileT) -> None:
        try:
            await flush(file)
        finally:
            busy.remove(file)
            slots.release()

    async with trio.open_nursery() as nursery:
        due = trio.current_time()
        while True:
            due = max(due + period_s, trio.current_time())
            await trio.sleep_until(due)
            for file in [file for file in files() if file not in busy]:
                await slots.acquire()
                busy.add(file)
                nursery.start_soon(flush_one, file)
