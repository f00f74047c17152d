"""Quorum reads and writes, and catching up, with three replicas on three servers."""

import errno
import json
import shutil
import signal
import subprocess
import sys
from random import randbytes

import pytest

import pfsfuse
from pfsfuse.protocol.messages.data import Piece, Read, ReadMode, Write, checksum
from tests import replicas
from tests.harness import pfs as command
from tests.harness import refusal, wait_until
from tests.replicas import PATIENCE_S, assert_copies, get, put, status, traffic, wait_until_level

CLUSTER_SETTINGS = {"replicas": 3, "lease": "3s"}
BLOCK, MIB = 1 << 16, 1 << 20


@pytest.fixture
def cluster(shared_cluster):
    yield shared_cluster
    shared_cluster.revive()
    wait_until_level(shared_cluster)
    shared_cluster.check_logs()


@pytest.fixture
def pfs(cluster):
    with pfsfuse.connect(cluster.config_path) as client:
        yield client
        cluster.revive()
        for name in client.listdir("/"):
            client.delete(f"/{name}")


def fresh_read(cluster, path, **keys):
    with pfsfuse.connect(cluster.config_path, **keys) as client:
        return get(client, path)


def replace_disk(cluster, name):
    cluster.kill(name)
    shutil.rmtree(cluster.directory / name)
    command("server", "replace", cluster.config_path, name)


@pytest.mark.parametrize(
    ("settings", "rule"),
    [
        (["replicas=3", "read_quorum=1"], "R + W > N"),
        (["replicas=2", "write_quorum=1", "read_quorum=2"], "2W > N"),
        (["replicas=4"], "above the number of file servers"),
    ],
)
def test_a_choice_that_breaks_a_rule_is_refused(tmp_path, settings, rule):
    assert rule in refusal("up", tmp_path / "cluster", *(f"--set={setting}" for setting in settings))


@pytest.mark.parametrize(("width", "count"), [(1, 3), (2, 2), (3, 3), (3, 1)])
def test_copies_lie_on_different_servers(cluster, pfs, width, count):
    data = randbytes(3 * MIB + 5)
    put(pfs, "/f", data, stripe_width=width, replicas=count)
    assert [len(set(column)) for column in pfs.stat("/f").recipe.columns] == [count] * width
    wait_until_level(cluster)
    assert_copies(cluster, {"/f": data}, count)


def test_reads_move_the_bytes_once_and_spread_over_the_replicas(cluster, pfs):
    data = randbytes(9 * MIB)
    put(pfs, "/f", data, stripe_width=1)
    wait_until_level(cluster)
    before = traffic(cluster, "read_bytes")
    assert fresh_read(cluster, "/f") == data
    sent = [now - before[name] for name, now in traffic(cluster, "read_bytes").items()]
    assert sum(sent) == len(data)
    assert min(sent) >= MIB


def test_catching_up_copies_only_what_was_missed(cluster, pfs):
    data = bytearray(randbytes(12 * MIB))
    put(pfs, "/f", bytes(data))
    put(pfs, "/doomed", randbytes(MIB), stripe_width=1)
    wait_until_level(cluster)
    cluster.kill("fileserver-0")
    for block in 3, 40, 150:
        data[block * BLOCK : (block + 1) * BLOCK] = part = randbytes(BLOCK)
        put(pfs, "/f", part, block * BLOCK)
    doomed = replicas.attributes(cluster, "/doomed").recipe.object
    pfs.delete("/doomed")
    assert status(cluster).under_replicated_files == 1
    cluster.restart("metadata")  # what is owed is on disk
    wait_until(lambda: len(traffic(cluster, "read_bytes")) == 2, "two reports")
    before = sum(traffic(cluster, "read_bytes").values())
    cluster.restart("fileserver-0")
    wait_until_level(cluster)
    assert sum(traffic(cluster, "read_bytes").values()) - before == 3 * BLOCK
    assert doomed not in replicas.objects_on(cluster, "fileserver-0")
    assert_copies(cluster, {"/f": data})


def test_a_dead_server_does_not_hold_up_repairs_between_the_others(cluster, pfs):
    put(pfs, "/f", randbytes(2 * MIB))
    cluster.kill("fileserver-0")
    put(pfs, "/f", data := randbytes(2 * MIB))
    cluster.kill("fileserver-1")
    cluster.restart("fileserver-0")
    wait_until(lambda: replicas.copies(cluster, "/f", ["fileserver-0"]) == [data], "the repair", PATIENCE_S)
    assert status(cluster).under_replicated_files == 1  # nobody can tell what server 1 has


def test_a_frozen_replica_delays_one_operation_and_not_each(cluster, pfs):
    put(pfs, "/f", data := randbytes(MIB))
    cluster.freeze("fileserver-2")
    fd = pfs.open("/f", "r+")
    pfs.write(fd, data, 0)
    pfs.fsync(fd)
    before = pfs.counters()["stored_bytes"]
    for _ in range(5):
        pfs.write(fd, data := randbytes(MIB), 0)
        pfs.fsync(fd)
    pfs.close(fd)
    assert pfs.counters()["stored_bytes"] - before == 5 * 2 * MIB  # it was not even asked
    assert fresh_read(cluster, "/f") == data
    cluster.thaw("fileserver-2")
    wait_until_level(cluster)
    assert_copies(cluster, {"/f": data})


def test_below_quorum_calls_fail_and_the_replicas_agree_afterwards(cluster, pfs):
    cluster.expect_log("lost a write")
    put(pfs, "/f", old := randbytes(BLOCK))
    put(pfs, "/untouched", old)
    cluster.kill("fileserver-0")
    cluster.kill("fileserver-1")
    with pfsfuse.connect(cluster.config_path, io_timeout="500ms") as hasty:
        for call in lambda: get(hasty, "/untouched"), lambda: put(hasty, "/f", randbytes(BLOCK)):
            with pytest.raises(OSError, match=r"fileserver-[01]") as caught:
                call()
            assert caught.value.errno == errno.EIO
    assert replicas.attributes(cluster, "/f").recipe.suspect
    cluster.up()
    wait_until_level(cluster)
    assert not replicas.attributes(cluster, "/f").recipe.suspect
    assert_copies(cluster, {"/f": fresh_read(cluster, "/f"), "/untouched": old})


def test_what_was_read_of_a_dead_writers_last_write_stays(cluster, pfs):
    cluster.expect_log("lost its lease")
    put(pfs, "/f", randbytes(BLOCK), stripe_width=1)
    script = (
        "import pfsfuse, sys; c = pfsfuse.connect(sys.argv[1]); c.write(c.open('/f', 'r+'), b'x', 0);"
        "print(flush=True); sys.stdin.read()"
    )
    share, new = replicas.attributes(cluster, "/f").recipe.object_ref(0), randbytes(BLOCK)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, cluster.config_path], **pipes) as writer:
        writer.stdout.readline()

        async def write_to_one_replica(channel):
            grant, counter = (await channel.call(Read(share, 0, 1, ReadMode.DESCRIBE))).blocks[0].version
            piece = Piece(0, 0, BLOCK, checksum(new), (grant, counter + 1), True)
            await channel.call(Write(share, [piece]), [new])

        replicas.ask_server(cluster, "fileserver-0", write_to_one_replica)
        cluster.kill("fileserver-2")
        writer.send_signal(signal.SIGKILL)
    assert fresh_read(cluster, "/f") == new
    cluster.kill("fileserver-0")
    cluster.restart("fileserver-2")
    assert fresh_read(cluster, "/f") == new
    assert replicas.attributes(cluster, "/f").recipe.suspect  # until every replica has been compared
    cluster.restart("fileserver-0")
    wait_until_level(cluster)
    assert not replicas.attributes(cluster, "/f").recipe.suspect
    assert_copies(cluster, {"/f": new})


def test_a_read_repairs_a_damaged_block_from_another_replica(cluster, pfs):
    cluster.expect_log("is damaged on fileserver-1")
    put(pfs, "/f", data := randbytes(BLOCK), stripe_width=1)
    wait_until_level(cluster)
    cluster.kill("fileserver-1", signal.SIGTERM)
    name = f"{replicas.attributes(cluster, '/f').recipe.object:016x}"
    (stored,) = (cluster.directory / "fileserver-1").glob(f"objects/*/{name}")
    with stored.open("r+b") as file:
        file.write(bytes(byte ^ 1 for byte in data[:100]))
    cluster.restart("fileserver-1")
    assert replicas.copies(cluster, "/f", ["fileserver-1"]) != [data]

    def is_repaired():
        assert fresh_read(cluster, "/f") == data
        return replicas.copies(cluster, "/f", ["fileserver-1"]) == [data]

    wait_until(is_repaired, "a read to meet the damage", PATIENCE_S)


def test_a_read_brings_a_lagging_replica_up_to_date(cluster, pfs):
    put(pfs, "/f", randbytes(BLOCK), stripe_width=1)
    wait_until_level(cluster)
    share, new = replicas.attributes(cluster, "/f").recipe.object_ref(0), randbytes(BLOCK)

    async def write_unnoted(channel):
        grant, counter = (await channel.call(Read(share, 0, 1, ReadMode.DESCRIBE))).blocks[0].version
        await channel.call(
            Write(share, [Piece(0, 0, BLOCK, checksum(new), (grant, counter + 1), True)]), [new]
        )

    for name in "fileserver-0", "fileserver-1":
        replicas.ask_server(cluster, name, write_unnoted)

    def is_repaired():
        assert fresh_read(cluster, "/f") == new
        return replicas.copies(cluster, "/f") == [new] * 3

    wait_until(is_repaired, "a read to ask the lagging replica", PATIENCE_S)


def test_a_replaced_server_counts_only_once_it_could_be_refilled(cluster, pfs):
    """The newest bytes are on a wiped disk and on a server that is down; the third has old ones."""
    put(pfs, "/f", randbytes(MIB))
    cluster.kill("fileserver-2")
    put(pfs, "/f", data := randbytes(MIB))
    cluster.kill("fileserver-1")
    replace_disk(cluster, "fileserver-0")
    cluster.restart("fileserver-2")
    with pytest.raises(OSError, match="fileserver-1"):
        fresh_read(cluster, "/f", io_timeout="1s")
    assert traffic(cluster, "rebuilding")["fileserver-0"]
    cluster.restart("metadata")
    cluster.restart("fileserver-1")
    wait_until_level(cluster)
    assert_copies(cluster, {"/f": data})


def test_fsync_copies_writes_that_a_lost_disk_had_acknowledged(cluster, pfs):
    cluster.expect_log("restarted and lost a write")
    pfs.create("/f")
    fd = pfs.open("/f", "r+")
    cluster.kill("fileserver-2")
    put(pfs, "/f", data := randbytes(2 * MIB))
    replace_disk(cluster, "fileserver-0")
    cluster.restart("fileserver-2")
    pfs.fsync(fd)
    pfs.close(fd)
    wait_until_level(cluster)
    assert_copies(cluster, {"/f": data})


def test_fsync_needs_no_third_replica_once_a_lost_disk_is_replaced(cluster):
    cluster.expect_log("restarted and lost a write")
    with pfsfuse.connect(cluster.config_path, io_timeout="5s") as pfs:
        pfs.create("/f")
        fd = pfs.open("/f", "r+")
        put(pfs, "/f", data := randbytes(2 * MIB))
        replace_disk(cluster, "fileserver-0")
        wait_until_level(cluster)
        cluster.kill("fileserver-2")
        pfs.fsync(fd)
        pfs.close(fd)
        assert get(pfs, "/f") == data
        pfs.delete("/f")


def test_fsync_after_a_truncation_ignores_the_columns_that_were_cut_off(pfs):
    pfs.create("/f", replicas=1)
    fd = pfs.open("/f", "r+")
    pfs.write(fd, data := randbytes(3 * MIB))
    pfs.truncate(fd, 100)
    pfs.fsync(fd)
    assert pfs.read(fd, offset=0).data == data[:100]
    pfs.close(fd)


def test_status_lists_what_one_server_holds(cluster, pfs):
    put(pfs, "/wide", randbytes(MIB + BLOCK))
    put(pfs, "/odd\x1b\udcff", b"x", stripe_width=1, replicas=1)
    wait_until_level(cluster)
    holder = pfs.stat("/odd\x1b\udcff").recipe.servers[0]
    listing = json.loads(command("status", cluster.config_path, "--server", holder, "--json").stdout)
    odd, wide = listing["files"]
    assert (odd["path"], wide["path"], wide["size"]) == ("/odd\x1b\udcff", "/wide", MIB + BLOCK)
    assert [share["blocks"] for share in wide["shares"]] == [16, 1]
    put(pfs, "/wide", b"y")
    wait_until_level(cluster)
    later = json.loads(command("status", cluster.config_path, "--server", holder, "--json").stdout)["files"][
        1
    ]
    assert later["version"] > wide["version"]
    assert later["shares"][0]["last_write"] > wide["shares"][0]["last_write"]
    text = command("status", cluster.config_path, "--server", holder).stdout
    assert "/wide" in text and "\x1b" not in text
    assert "no file server is named" in refusal("status", cluster.config_path, "--server", "nobody")


@pytest.mark.parametrize(("mix", "writes"), [("read-heavy", 4), ("write-heavy", 36), ("equal", 20)])
def test_bench_runs_the_mix_and_leaves_nothing(cluster, pfs, mix, writes):
    options = f"--mix={mix}", "--ops=40", "--clients=2", "--files=2", "--size=4KiB", "--json"
    result = json.loads(command("bench", cluster.config_path, *options).stdout)
    assert (result["read"]["ops"], result["write"]["ops"]) == (40 - writes, writes)
    for kind in result["read"], result["write"]:
        assert 0 < kind["p50_ms"] <= kind["p99_ms"] <= kind["max_ms"] <= 1000 * kind["total_s"]
    assert pfs.listdir("/") == []
