"""Keeps background copying out of the clients' way."""

import contextlib
import math
from collections.abc import AsyncIterator, Iterator

import trio

from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry

LOOK_S = 0.5
REST_PER_WORK = 2.0
MAX_REST_S = 2.0


class Throttle:
    """While clients move data, copies go one at a time and a third of the time. Otherwise nothing waits."""

    def __init__(self, registry: ServerRegistry) -> None:
        self._registry = registry
        self._turn = trio.Lock()
        self._clients_are_busy = False
        self._looked_at = -math.inf
        self._traffic: dict[str, tuple[int, int]] = {}  # by server: bytes read and written at the last look
        self._under_way_bytes = 0
        self._own_bytes = 0  # of every copy that was under way at some time since the last look

    @contextlib.asynccontextmanager
    async def copying(self, size: int, *, urgent: bool) -> AsyncIterator[None]:
        """An `urgent` copy is one that a client waits for."""
        if not urgent and trio.current_time() > self._looked_at + LOOK_S:
            await self._look()
        if urgent or not self._clients_are_busy:
            with self._counted(size):
                yield
            return
        async with self._turn:
            started_at = trio.current_time()
            with self._counted(size):
                yield
            await trio.sleep(min(REST_PER_WORK * (trio.current_time() - started_at), MAX_REST_S))

    @contextlib.contextmanager
    def _counted(self, size: int) -> Iterator[None]:
        self._own_bytes += size
        self._under_way_bytes += size
        try:
            yield
        finally:
            self._under_way_bytes -= size

    async def _look(self) -> None:
        """A copy counts as read at its source and as written nowhere, so all the rest is clients'."""
        now = trio.current_time()
        is_recent, self._looked_at = now < self._looked_at + 2 * (LOOK_S + MAX_REST_S), now
        under_way_bytes, own_bytes = self._under_way_bytes, self._own_bytes
        await self._registry.refresh()
        before, self._traffic = self._traffic, {}
        read_bytes = written_bytes = 0
        for name, member in self._registry.members.items():
            if member.health:
                read, written = self._traffic[name] = member.health.read_bytes, member.health.written_bytes
                read_before, written_before = before.get(name, (read, written))
                read_bytes += max(0, read - read_before)
                written_bytes += max(0, written - written_before)
        self._clients_are_busy = is_recent and (written_bytes > 0 or read_bytes > self._own_bytes)
        self._own_bytes += under_way_bytes - own_bytes
