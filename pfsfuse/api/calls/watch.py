"""The API's feed of changes."""

import contextlib
import errno
import math
import os
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from typing import Self

import trio

from pfsfuse.api.arguments import PathName, encode_path
from pfsfuse.api.calls.base import Calls, disconnected
from pfsfuse.api.results import Event, event_of
from pfsfuse.client.cache.inode import Inode
from pfsfuse.client.cache.inode_table import InodeTable
from pfsfuse.client.metadata.watch import read_events
from pfsfuse.errors import fail
from pfsfuse.protocol.messages.watch import EventPage


class WatchCalls(Calls):
    async def watch(
        self, path: PathName, since: str | None = None, *, timeout: float | None = None
    ) -> "AsyncWatch":
        """An iterator over the changes below a directory, from now on or after the cursor `since`.

        With a `timeout`, a loop over it ends when no event has come for that many seconds.
        """
        async with self._call(path) as walk:
            if timeout is not None and not timeout >= 0:
                raise fail(errno.EINVAL, f"timeout must be 0 or more, not {timeout}")
            directory = await walk.find(encode_path(path))
            if not directory.directory:
                raise fail(errno.ENOTDIR)
            page = await read_events(self._core, directory, self._user, since, 0)
            return AsyncWatch(self, path, directory, page, since, math.inf if timeout is None else timeout)

    def _end_watches(self) -> None:
        """A call that waits for events would otherwise keep the client from disconnecting."""
        self._may_watch = False
        for scope in self._watching:
            scope.cancel()

    @contextlib.contextmanager
    def _until_disconnected(self) -> Iterator[None]:
        if not self._may_watch:
            raise disconnected()
        with trio.CancelScope() as scope:
            self._watching.add(scope)
            try:
                yield
            finally:
                self._watching.remove(scope)
        if scope.cancelled_caught:
            raise disconnected()


class AsyncWatch:
    """The changes below one directory, for `async for`. After a timeout, an error or a cancellation, another
    loop over it goes on where the last one ended. It follows the directory through renames."""

    def __init__(
        self,
        calls: WatchCalls,
        path: PathName,
        directory: Inode,
        first: EventPage,
        since: str | None,
        timeout_s: float,
    ) -> None:
        self._calls, self._path, self._timeout_s = calls, path, timeout_s
        self._events, self._page_end = deque(first.events), first.cursor
        self._last_given = since or first.cursor
        self._guard = threading.Lock()  # of those three
        self._turn = trio.Lock()  # two tasks must not fetch the same page
        table = calls._core.table
        self._directory = table.retain(directory)
        weakref.finalize(self, _release, os.getpid(), trio.lowlevel.current_trio_token(), table, directory)

    @property
    def cursor(self) -> str:
        """Pass it as `since`, to any client, to go on after the events that were returned so far."""
        with self._guard:
            return self._last_given if self._events else self._page_end

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        await trio.lowlevel.checkpoint()  # a loop over a long page must not starve the lease
        while not (event := self._take()):
            if not await self._fill():
                raise StopAsyncIteration
        return event

    def _take(self) -> Event | None:
        """An event that has been fetched. The blocking client calls this in the program's threads."""
        with self._guard:
            if not self._events:
                return None
            event = self._events.popleft()
            self._last_given = event.cursor
        return event_of(event)

    async def _fill(self) -> bool:
        """Wait until there are events to take. Returns False after the timeout."""
        calls, deadline = self._calls, trio.current_time() + self._timeout_s
        async with calls._call(self._path):
            with calls._until_disconnected():
                async with self._turn:
                    while not self._events:
                        start, wait_s = self._page_end, deadline - trio.current_time()
                        page = await read_events(calls._core, self._directory, calls._user, start, wait_s)
                        with self._guard:
                            self._events, self._last_given, self._page_end = (
                                deque(page.events),
                                start,
                                page.cursor,
                            )
                        if not (page.events or page.more) and trio.current_time() >= deadline:
                            return False
        return True


def _release(pid: int, loop: trio.lowlevel.TrioToken, table: InodeTable, directory: Inode) -> None:
    """The garbage collector calls this, in any thread, and in a forked child too."""
    if pid == os.getpid():
        with contextlib.suppress(trio.RunFinishedError):
            loop.run_sync_soon(table.release, directory)
