"""A small read or write at a random place of a large file moves its own bytes, checked, and no more."""

import errno
import random

import pytest
import trio

from pfsfuse.client.core import open_core
from pfsfuse.protocol.messages.data import Piece, Write, checksum
from pfsfuse.servers.fileserver.store.objects import object_path
from tests import replicas
from tests.cluster import api_rig
from tests.cluster.api_rig import BLOCK, KIB, MIB, fails, load, store

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here
PAGE = 4 * KIB
DATA = random.Random(0).randbytes(3 * MIB)


@pytest.mark.parametrize("copies", [1, 3])
def test_it_costs_its_own_bytes_and_a_second_read_fetches_the_block(pfs, connect, here, copies):
    path, reader = store(pfs, f"{here}/large", DATA, replicas=copies), connect()
    fd = reader.open(path, "r")
    spots = [block * BLOCK + 5000 for block in range(1, 40, 3)]
    for spot in spots * 2:
        assert reader.read(fd, PAGE, spot).data == DATA[spot : spot + PAGE]
    assert reader.counters()["fetched_bytes"] == len(spots) * PAGE
    for spot in BLOCK + 8000, BLOCK + 30_000:
        assert reader.read(fd, PAGE, spot).data == DATA[spot : spot + PAGE]
    assert reader.counters()["fetched_bytes"] == len(spots) * PAGE + BLOCK


@pytest.mark.parametrize("copies", [1, 3])
def test_small_reads_and_writes_in_any_order_agree_with_a_model(pfs, connect, here, copies):
    path, model, draw = store(pfs, f"{here}/large", DATA, replicas=copies), bytearray(DATA), random.Random(1)
    clients = [(client, client.open(path, "r+")) for client in (pfs, connect(cache_size="256 KiB"))]
    for step in range(600):
        client, fd = clients[step // 100 % 2]
        spot, length = draw.randrange(6) * 7 * BLOCK + draw.randrange(8) * 9000, draw.choice((1, PAGE, 9500))
        if draw.random() < 0.4:
            model[spot : spot + length] = data = draw.randbytes(length)
            client.write(fd, data, spot)
        else:
            assert client.read(fd, length, spot).data == model[spot : spot + length]
    for client, fd in clients:
        assert client.read(fd, len(DATA), 0).data == model


def test_damage_anywhere_in_the_block_fails_the_read_with_a_log_line(
    shared_cluster, pfs, connect, here, caplog
):
    shared_cluster.expect_log("has damaged blocks", "no good copy")
    path = store(pfs, f"{here}/large", DATA)
    recipe = replicas.attributes(shared_cluster, path).recipe
    with open(object_path(shared_cluster.directory / recipe.columns[0][0], recipe.object), "r+b") as file:
        file.seek(2 * BLOCK - 10)
        file.write(b"damage")
    reader = connect()
    fd = reader.open(path, "r")
    with fails(errno.EIO):
        reader.read(fd, PAGE, BLOCK)
    assert "a read failed: block 1 of" in caplog.text
    reader.close(fd)
    pfs.delete(path)


def test_a_small_read_never_returns_the_bytes_of_a_replica_that_is_behind(shared_cluster, pfs, connect, here):
    path, new = store(pfs, f"{here}/large", DATA, replicas=3), random.Random(2).randbytes(BLOCK)
    recipe = replicas.attributes(shared_cluster, path).recipe
    blocks = range(1, 7)
    pieces = [Piece(block, 0, BLOCK, checksum(new), (1 << 60, 1), True) for block in blocks]

    async def write_to_a_quorum():
        async with open_core(shared_cluster.config, "test") as core:
            for name in recipe.columns[0][:2]:
                await core.servers.channel(name).call(
                    Write(recipe.object_ref(0), pieces), [new] * len(pieces)
                )

    trio.run(write_to_a_quorum)
    reader = connect()
    fd = reader.open(path, "r")
    assert [reader.read(fd, PAGE, block * BLOCK).data for block in blocks] == [new[:PAGE]] * len(blocks)
    reader.close(fd)
    pfs.delete(path)


def test_replicas_get_only_the_written_bytes_unless_they_lack_the_block(shared_cluster, pfs, connect, here):
    path, model, writer = store(pfs, f"{here}/large", DATA, replicas=3), bytearray(DATA), connect()
    fd = writer.open(path, "r+")

    def stored_bytes_of_a_write(offset):
        before = writer.counters()["stored_bytes"]
        model[offset : offset + PAGE] = data = random.Random(offset).randbytes(PAGE)
        writer.write(fd, data, offset)
        writer.fsync(fd)
        return writer.counters()["stored_bytes"] - before

    assert stored_bytes_of_a_write(5000) == 3 * PAGE
    recipe = replicas.attributes(shared_cluster, path).recipe
    with open(object_path(shared_cluster.directory / recipe.columns[0][1], recipe.object), "r+b") as file:
        file.write(b"damage")
    assert stored_bytes_of_a_write(20_000) == 3 * PAGE + BLOCK
    assert stored_bytes_of_a_write(30_000) == 3 * PAGE
    assert load(pfs, path) == model
