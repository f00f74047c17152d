"""Adding, draining and replacing file servers under clients at work."""

import contextlib
import random
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from random import randbytes

import pytest

import pfsfuse
from pfsfuse.cli.cluster._local import free_addresses
from tests import replicas
from tests.harness import pfs as command
from tests.harness import refusal, wait_until
from tests.replicas import PATIENCE_S, assert_copies, get, put, set_replicas, status, wait_until_level

MIB = 1 << 20


def members(cluster):
    return {server.name: server.state for server in status(cluster).file_servers}


def start_drain(cluster, name):
    arguments = [sys.executable, "-m", "pfsfuse", "server", "drain", cluster.config_path, name]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@contextlib.contextmanager
def churning(cluster, path, content):
    """Writes, truncates, syncs and checks one open file without a pause, keeping `content` in step."""
    stop, started, chance = threading.Event(), threading.Event(), random.Random(path)

    def churn():
        with pfsfuse.connect(cluster.config_path) as pfs:
            fd = pfs.open(path, "r+")
            while not stop.is_set():
                offset, roll = chance.randrange(4 * MIB), chance.random()
                if roll < 0.05:
                    pfs.truncate(fd, size := 2 * MIB + offset)
                    content[:] = content[:size].ljust(size, b"\0")
                elif roll < 0.15:
                    pfs.fsync(fd)
                elif roll < 0.4:
                    assert pfs.read(fd, 100_000, offset).data == content[offset : offset + 100_000]
                else:
                    pfs.write(fd, data := chance.randbytes(chance.randrange(1, 200_000)), offset)
                    content.extend(bytes(max(0, offset - len(content))))
                    content[offset : offset + len(data)] = data
                started.set()
            pfs.fsync(fd)
            pfs.close(fd)

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(churn)
        try:
            wait_until(lambda: started.is_set() or work.done(), "the first operation", PATIENCE_S)
            yield
        finally:
            stop.set()
        work.result()


@pytest.mark.parametrize("count", [1, 3])
def test_add_and_drain_lose_no_write(make_cluster, count):
    cluster = make_cluster(replicas=count)
    files = {f"/small-{n}": randbytes(n * 30_000) for n in range(6)} | {
        "/busy": bytearray(randbytes(5 * MIB))
    }
    with pfsfuse.connect(cluster.config_path) as pfs:
        for path, data in files.items():
            put(pfs, path, bytes(data))
        put(pfs, "/sparse", b"far", 1 << 40)
        put(pfs, "/unlinked", unlinked := randbytes(3 * MIB))
        unlinked_fd = pfs.open("/unlinked", "r+")
        pfs.delete("/unlinked")
        if count == 3:
            assert "2 file servers are left" in refusal_of_cluster(cluster)
        with churning(cluster, "/busy", files["/busy"]):
            assert "Added fileserver-3" in command("server", "add", cluster.config_path).stdout
            put(pfs, "/new", files.setdefault("/new", randbytes(5 * MIB)))
            assert "fileserver-3" in pfs.stat("/new").recipe.servers
            command("server", "drain", cluster.config_path, "fileserver-0")
        assert list(members(cluster)) == [server.name for server in cluster.config.file_servers]
        assert "fileserver-0" not in members(cluster) and not cluster.is_running("fileserver-0")
        pfs.fsync(unlinked_fd)  # its writes were acknowledged by the server that has left
        assert pfs.read(unlinked_fd, offset=0).data == unlinked
        pfs.close(unlinked_fd)
        assert pfs.read(pfs.open("/sparse"), 3, 1 << 40).data == b"far"
        assert all(len(set(column)) == count for column in pfs.stat("/new").recipe.columns)
        assert pfs.stat("/new").recipe.stripe_width == 4
    wait_until_level(cluster)
    assert_copies(cluster, files, count)


def test_replicas_rise_and_fall_under_a_writer(make_cluster):
    cluster = make_cluster()
    content = bytearray(randbytes(5 * MIB))
    with pfsfuse.connect(cluster.config_path) as pfs:
        put(pfs, "/busy", bytes(content))
        for count in 3, 1, 2:
            with churning(cluster, "/busy", content):
                set_replicas(pfs, "/busy", count)
            wait_until_level(cluster)
            assert_copies(cluster, {"/busy": content}, count)
        assert sum(replicas.traffic(cluster, "used_bytes").values()) <= 2 * len(content)


def refusal_of_cluster(cluster):
    """The command checks the configuration first; a copy with one replica leaves it to the server."""
    assert "replicas (3) is above" in refusal("server", "drain", cluster.config_path, "fileserver-0")
    lenient = cluster.directory / "lenient.toml"
    lenient.write_text(cluster.config_path.read_text().replace("replicas = 3", "replicas = 1"))
    return refusal("server", "drain", lenient, "fileserver-0")


def test_a_drain_waits_for_what_it_needs_and_survives_interruptions(make_cluster):
    cluster = make_cluster(lease="2s")
    with pfsfuse.connect(cluster.config_path) as pfs:
        put(pfs, "/f", data := randbytes(3 * MIB))
        put(pfs, "/three", b"x", replicas=3)
        assert "left for 3 replicas" in refusal("server", "drain", cluster.config_path, "fileserver-1")
        pfs.delete("/three")
    cluster.kill("fileserver-1")
    with start_drain(cluster, "fileserver-1") as drain:
        assert "cannot reach fileserver-1" in drain.stderr.readline()
        command("server", "drain", cluster.config_path, "fileserver-1", "--cancel")
        assert "was cancelled" in drain.stderr.read() and drain.wait() == 1
    assert members(cluster)["fileserver-1"] == "active"
    with start_drain(cluster, "fileserver-1") as drain:
        drain.stderr.readline()
        drain.kill()
    cluster.restart("metadata")
    assert members(cluster)["fileserver-1"] == "draining"
    cluster.restart("fileserver-1")
    wait_until(lambda: "fileserver-1" not in members(cluster), "the drain to end by itself", PATIENCE_S)
    assert replicas.objects_on(cluster, "fileserver-1") == set()
    command("server", "drain", cluster.config_path, "fileserver-1")
    assert [server.name for server in cluster.config.file_servers] == ["fileserver-0", "fileserver-2"]
    assert_copies(cluster, {"/f": data}, 1)

    command("server", "add", cluster.config_path, "fileserver-1")
    assert members(cluster)["fileserver-1"] == "active"
    assert "a member already" in refusal("server", "add", cluster.config_path, "fileserver-1")
    assert "no file server is named" in refusal("server", "drain", cluster.config_path, "nobody")
    assert "is serving" in refusal("server", "replace", cluster.config_path, "fileserver-1")

    # With one replica there is nothing to refill it from, and it must not stay rebuilding.
    cluster.kill("fileserver-1")
    assert "still holds" in refusal("server", "replace", cluster.config_path, "fileserver-1")
    shutil.rmtree(cluster.directory / "fileserver-1")
    command("up", cluster.directory, "--replace", "fileserver-1")
    wait_until_level(cluster)


def test_a_deployed_cluster_swaps_a_dead_server_for_a_new_one(make_cluster, tmp_path):
    cluster = make_cluster(replicas=3)
    deployed = tmp_path / "pfs.toml"
    shutil.copy(cluster.config_path, deployed)
    with pfsfuse.connect(deployed) as pfs:
        put(pfs, "/f", randbytes(3 * MIB))
        cluster.kill("fileserver-2")
        put(pfs, "/f", data := randbytes(3 * MIB))
        assert "NAME and an --address" in refusal("server", "add", deployed)
        address = free_addresses(1, cluster.config)[0]
        added = command("server", "add", deployed, "spare", f"--address={address}").stdout
        assert f"pfs serve fileserver {deployed} spare --format" in added
        shutil.copy(deployed, cluster.config_path)
        cluster.restart("spare")
        assert "Stop it on its node" in command("server", "drain", deployed, "fileserver-2").stdout
        shutil.copy(deployed, cluster.config_path)
        wait_until_level(cluster)
        assert_copies(cluster, {"/f": data})

        cluster.kill("spare")
        address = free_addresses(1, cluster.config)[0]
        command("server", "replace", deployed, "spare", f"--address={address}", "--directory=other-disk")
        shutil.copy(deployed, cluster.config_path)
        command("up", cluster.directory, "--replace", "spare")
        wait_until_level(cluster)
        assert_copies(cluster, {"/f": data})
        assert get(pfs, "/f") == data
