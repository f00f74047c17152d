"""Runs background work whose to-do list is a table."""

import logging
import math
from collections.abc import Awaitable, Callable

import trio

from pfsfuse.servers.metadata.db.store import Store

log = logging.getLogger(__name__)
GATHER_S, RETRY_S = 0.1, 2.0


async def work_off(store: Store, purpose: str, work: Callable[[], Awaitable[bool]]) -> None:
    """Call `work` at the start, after each `Store.note_chores`, and until it returns that nothing is left."""
    wanted, last_error = trio.Event(), None
    store.chore_watchers.append(lambda: wanted.set())
    while True:
        wanted, is_done = trio.Event(), False
        try:
            is_done, last_error = await work(), None
        except OSError as error:
            if error.strerror != last_error:
                log.warning("cannot %s for now: %s", purpose, error.strerror)
            last_error = error.strerror
        with trio.move_on_after(math.inf if is_done else RETRY_S):
            await wanted.wait()
        await trio.sleep(GATHER_S)
