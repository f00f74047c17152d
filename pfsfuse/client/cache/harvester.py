"""The harvester: keeps free space in the block cache, so that reads and writes seldom have to make it."""

import math
from collections.abc import Callable
from typing import Generic

from pfsfuse.client.cache.block_cache import Block, BlockCache, FileT
from pfsfuse.client.counters import Counters
from pfsfuse.system.condition import Condition


class Harvester(Generic[FileT]):
    """Admits blocks to the cache, and evicts the least recently used when free slots run short.

    It wakes below the lower threshold and evicts up to the upper one. It never waits for a server: a dirty
    block is handed to write-behind, or passed over if its server's window is full.
    """

    def __init__(
        self,
        cache: BlockCache[FileT],
        thresholds: tuple[float, float],
        counters: Counters,
        can_write_back: Callable[[FileT, int], bool],
        write_back: Callable[[FileT, list[tuple[int, Block]]], None],
    ) -> None:
        """`write_back` starts to write dirty blocks, given in order, and does not wait for them."""
        self._cache, self._counters = cache, counters
        self._low, self._high = (max(1, math.ceil(part * cache.slots)) for part in thresholds)
        self._can_write_back, self._write_back = can_write_back, write_back
        self._needed = Condition()

    def admit(self, file: FileT, number: int, block: Block) -> bool:
        """Put a block in the cache. Fails only if every slot is dirty and waits for a busy server."""
        if not self._cache.free:
            self.harvest()
            if not self._cache.free:
                return False
        self._cache.put(file, number, block)
        if self._cache.free < self._low:
            self._needed.fire()
        return True

    async def run(self) -> None:
        while True:
            if self._cache.free < self._low:
                self.harvest()
            await self._needed.wait()

    def harvest(self) -> None:
        """Evict in LRU order until the upper threshold of space is free."""
        victims: list[tuple[FileT, int, Block]] = []
        wanted = self._high - self._cache.free
        for file, number, block in self._cache.least_recent_first():
            if len(victims) >= wanted:
                break
            if not block.dirty or self._can_write_back(file, number):
                victims.append((file, number, block))
        dirty: dict[FileT, list[tuple[int, Block]]] = {}
        for file, number, block in victims:
            self._cache.remove(file, number)
            if block.dirty:
                dirty.setdefault(file, []).append((number, block))
        self._counters.evictions += len(victims)
        for file, blocks in dirty.items():
            self._write_back(file, sorted(blocks, key=lambda numbered: numbered[0]))
