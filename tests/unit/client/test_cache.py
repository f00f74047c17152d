"""The block cache, the harvester and the flusher."""

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from pfsfuse.client.cache.block_cache import Block, BlockCache
from pfsfuse.client.cache.flusher import run_flusher
from pfsfuse.client.cache.harvester import Harvester
from pfsfuse.client.counters import Counters
from pfsfuse.config import Config


def dirty_block():
    block = Block()
    block.write(0, b"x")
    return block


def order(cache):
    return [number for _, number, _ in cache.least_recent_first()]


def test_a_block_knows_its_dirty_bytes_and_leaves_shared_ones_alone():
    block = Block(shared := b"abc")
    block.write(1, b"B")
    block.write(5, b"f")
    assert (block.data, list(block.dirty), shared) == (b"aBc\0\0f", [(1, 2), (5, 6)], b"abc")


def test_space_is_free_clean_or_dirty():
    cache = BlockCache(8)
    for file, number, block in ("f", 0, Block()), ("f", 1, dirty_block()), ("g", 1, Block()):
        cache.put(file, number, block)
    assert (cache.free, cache.clean, cache.dirty) == (5, 2, 1)
    assert cache.drop("f", (1, 100)) == 1
    assert (cache.free, cache.clean, cache.dirty) == (6, 2, 0)
    assert cache.get("f", 1) is None and cache.get("g", 1)


def test_only_a_get_counts_as_a_use():
    cache = BlockCache(8)
    for number in 3, 1, 2, 0:
        cache.put("f", number, Block())
    cache.get("f", 1)
    for span in (2, 4), (2, 1000):
        assert [number for number, _ in cache.within("f", span)] == [2, 3]
    assert order(cache) == [3, 2, 0, 1]


class Rig:
    """Sixteen slots. The harvester wakes with fewer than four free, and rests with eight."""

    def __init__(self):
        self.cache, self.counters = BlockCache(16), Counters()
        self.busy, self.written = set(), []
        self.harvester = Harvester(
            self.cache,
            (0.25, 0.5),
            self.counters,
            lambda file, number: number not in self.busy,
            lambda file, blocks: self.written.append([number for number, _ in blocks]),
        )

    def admit(self, numbers, make=Block):
        return all(self.harvester.admit("f", number, make()) for number in numbers)


async def test_the_harvester_wakes_below_one_threshold_and_evicts_up_to_the_other(nursery):
    rig = Rig()
    nursery.start_soon(rig.harvester.run)
    rig.admit(range(12))
    rig.cache.get("f", 0)
    await wait_all_tasks_blocked()
    assert (rig.cache.free, rig.counters.evictions) == (4, 0)
    rig.admit([12])
    await wait_all_tasks_blocked()
    assert (rig.cache.free, rig.counters.evictions, rig.written) == (8, 5, [])
    assert order(rig.cache) == [6, 7, 8, 9, 10, 11, 0, 12]


def test_dirty_victims_are_written_back_in_order_unless_their_server_is_busy():
    rig = Rig()
    rig.busy = {5}
    rig.admit([7, 5, 3], dirty_block)
    rig.admit(range(10, 22))
    rig.admit([1], dirty_block)
    assert rig.admit([30])  # into a full cache, so it makes room itself
    assert rig.written == [[3, 7]]
    assert order(rig.cache) == [5, *range(16, 22), 1, 30]


def test_the_cache_never_grows_past_its_size():
    rig = Rig()
    rig.busy = set(range(16))
    assert rig.admit(range(16), dirty_block) and not rig.admit([16])
    assert (rig.cache.dirty, rig.written) == (16, [])


@pytest.mark.parametrize("flush_s", [0, 7])
async def test_the_flusher_runs_every_thirty_seconds_however_long_a_flush_takes(autojump_clock, flush_s):
    times = []

    async def flush(file):
        times.append(trio.current_time())
        await trio.sleep(flush_s)

    with trio.move_on_after(100):
        await run_flusher(Config.__dataclass_fields__["flush_interval_s"].default, lambda: ["f"], flush)
    assert times == [30, 60, 90]


async def test_a_stuck_file_holds_up_no_other_and_is_not_flushed_twice_at_once(autojump_clock):
    flushes = []

    async def flush(file):
        flushes.append((trio.current_time(), file))
        await trio.sleep(45 if file == "stuck" else 0)

    with trio.move_on_after(100):
        await run_flusher(30, lambda: ["stuck", "fine"], flush)
    assert sorted(flushes) == [(30, "fine"), (30, "stuck"), (60, "fine"), (90, "fine"), (90, "stuck")]
