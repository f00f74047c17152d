"""Keeps background copying out of the clients' way."""

import contextlib
import math
from collections.abc import AsyncIterator, Iterator

import trio

from pfsfuse.servers.metadata.fileservers.registry import ServerRegistry

MEASURE_S = 0.5
REST_PER_WORK = 2.0
MAX_REST_S = 2.0


class Throttle:
    """While clients move data, copies go one at a time and a third of the time. Otherwise nothing waits."""

    def __init__(self, registry: ServerRegistry) -> None:
        self._registry = registry
        self._turn = trio.Lock()
        self._clients_are_busy = False
        self._measured_at = -math.inf
        self._traffic: dict[str, tuple[int, int]] = {}  # by server: bytes read and written at the last check
        self._under_way_bytes = 0
        self._own_bytes = 0  # of every copy that was under way at some time since the last check

    @contextlib.asynccontextmanager
    async def copying(self, size: int, *, urgent: bool) -> AsyncIterator[None]:
        """An `urgent` copy is one that a client waits for."""
        if not urgent and trio.current_time() > self._measured_at + MEASURE_S:
            await self._measure()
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

    async def _measure(self) -> None:
        """Repair copies raise only the source's read counter, so any write or extra read is a client's."""
        now = trio.current_time()
        is_recent, self._measured_at = now < self._measured_at + 2 * (MEASURE_S + MAX_REST_S), now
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
