"""The token rules and the cache's reports, between real clients."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.cluster import api_rig
from tests.cluster.api_rig import BLOCK, MIB, load, store
from tests.harness import wait_until

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here

CLUSTER_SETTINGS = {"flush_interval": "1h"}
FAR = 1 << 20  # a block number


class Holder:
    """A client with the file open."""

    def __init__(self, client, path, mode="r+"):
        self.client, self.fd = client, client.open(path, mode)

    def __getitem__(self, counter):
        return self.client.counters()[counter]

    def write(self, block, data=b"x"):
        return self.client.write(self.fd, data, block * BLOCK)

    def read(self, block, count=1):
        return self.client.read(self.fd, count, block * BLOCK)

    def asks_to_write(self, *blocks):
        """How many tokens it has to ask for."""
        before = self["token_requests"]
        for block in blocks:
            self.write(block)
        return self["token_requests"] - before

    def messages(self):
        return self["metadata_requests"], self["data_requests"]


@pytest.fixture
def path(pfs, here):
    return store(pfs, f"{here}/f")


@pytest.fixture
def a(connect, path):
    return Holder(connect(), path)


@pytest.fixture
def b(connect, path):
    return Holder(connect(), path)


def test_the_first_client_gets_zero_to_infinity(a):
    assert a.asks_to_write(100) == 1
    assert a.asks_to_write(0, FAR, 7) == 0


def test_a_holder_that_closed_the_file_gives_up_everything(a, b):
    a.write(50)
    a.client.close(a.fd)
    assert b.asks_to_write(100, 0, 50, FAR) == 1


def test_asked_from_above_a_writer_gives_up_from_there_to_infinity(a, b):
    a.write(50)
    assert b.asks_to_write(100, FAR, 101) == 1
    assert a.asks_to_write(0, 50, 99) == 0
    assert a.asks_to_write(100) == 1


def test_asked_from_below_a_writer_gives_up_from_zero_to_its_own_position(a, b):
    a.write(50)
    assert b.asks_to_write(20, 0, 49) == 1
    assert a.asks_to_write(50, FAR) == 0
    assert a.asks_to_write(49) == 1


def test_asked_for_its_own_position_a_writer_gives_up_what_is_needed(a, b):
    a.write(50, b"ab")
    b.write(50, b"B")
    assert a.asks_to_write(49, 51) == 0
    assert a.read(50, 2).data == b"Bb"


def test_dirty_blocks_are_flushed_and_cached_ones_dropped_before_a_range_goes(a, b):
    for block in 11, 10, 1:
        a.write(block, b"from a")
    assert (a["write_backs"], a["cache_dirty_bytes"]) == (0, 3 * BLOCK)
    b.write(10, b"FROM")
    assert (a["invalidations"], a["cache_clean_bytes"] + a["cache_dirty_bytes"]) == (2, BLOCK)
    assert (b.read(10, 6).data, b.read(11, 6).data) == (b"FROM a", b"from a")
    assert a.read(1, 6).cache_hit
    changed = a.read(10, 6)
    assert (changed.data, changed.cache_hit) == (b"FROM a", False)


def test_against_a_reader_a_writer_keeps_a_read_token(a, b):
    a.write(0, b"data")
    assert b.read(0, 4).data == b"data"
    assert a.read(0, 4).cache_hit and a["invalidations"] == 0
    assert a.asks_to_write(0) == 1


def test_readers_share_a_token(pfs, connect, here):
    path = store(pfs, f"{here}/big", bytes(2 * MIB))
    readers = [Holder(connect(), path, "r") for _ in range(3)]
    assert [reader.read(3).cache_hit for reader in readers * 2] == [False] * 3 + [True] * 3
    assert [(reader["token_requests"], reader["revocations"]) for reader in readers] == [(1, 0)] * 3


def test_stat_asks_a_writer_and_takes_nothing(a, pfs, path):
    a.write(9, b"abc")
    assert pfs.stat(path).size == 9 * BLOCK + 3
    assert a.asks_to_write(0, FAR) == a["write_backs"] == 0


def test_with_token_and_blocks_in_hand_no_message_is_sent(a):
    assert not a.write(3, b"first").cache_hit
    before = a.messages()
    assert a.write(3, b"again").cache_hit and a.read(3, 5).cache_hit
    assert a.messages() == before
    assert (a["hits"], a["misses"]) == (2, 1)


def test_the_least_recently_used_blocks_leave_the_cache(pfs, connect, here):
    path = store(pfs, f"{here}/big", bytes(40 * BLOCK))
    reader = Holder(connect(cache_size=8 * BLOCK, harvest_low=0.25, harvest_high=0.5), path, "r")
    assert [reader.read(block).cache_hit for block in (1, 3, 5, 7, 9, 11, 1)] == [False] * 6 + [True]
    assert reader["evictions"] == 0
    reader.read(13)
    wait_until(lambda: reader["cache_free_bytes"] == 4 * BLOCK, "the harvester")
    assert [reader.read(block).cache_hit for block in (1, 9, 11, 13, 3)] == [True] * 4 + [False]


def test_the_flusher_cleans_blocks_and_keeps_them(connect, path):
    writer = Holder(connect(flush_interval="0.1s"), path)
    writer.write(0, b"data")
    wait_until(lambda: writer["cache_clean_bytes"] == BLOCK, "the flusher")
    assert writer["write_backs"] == 1 and writer.read(0, 4).cache_hit


@pytest.mark.parametrize("blocks", [16, 256])
def test_two_clients_writing_halves_need_a_constant_number_of_token_messages(a, b, pfs, path, blocks):
    data = random.Random(blocks).randbytes(2 * blocks * BLOCK)

    def write(holder, numbers):
        for number in numbers:
            holder.write(number, data[number * BLOCK : (number + 1) * BLOCK])

    halves = range(blocks), range(blocks, 2 * blocks)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, (a, b), halves))
    # One request each. If the upper half began first, the lower one may have to ask once more.
    assert a["token_requests"] + b["token_requests"] <= 3
    assert a["revocations"] + b["revocations"] <= 4
    assert load(pfs, path) == data
