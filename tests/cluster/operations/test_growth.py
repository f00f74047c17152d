"""A cluster that fills up and grows: placement by free space, rebalancing, and the space that it promises."""

import errno
import json
from random import randbytes

import pytest
import trio

import pfsfuse
from pfsfuse.client.admin import administer
from pfsfuse.client.core import open_core
from pfsfuse.protocol.messages.membership import SetRebalancing
from pfsfuse.protocol.messages.metadata import GetSpace
from tests.harness import pfs as command
from tests.harness import wait_until
from tests.replicas import PATIENCE_S, assert_copies, get, put, status, traffic, wait_until_level

MIB = 1 << 20


def space(cluster):
    async def ask():
        async with open_core(cluster.config, "test") as core:
            return await core.session.ask(GetSpace())

    return trio.run(ask)


def test_a_large_empty_server_cures_a_full_cluster(make_cluster):
    cluster = make_cluster(servers=2, capacity="4MiB", stripe_size="256KiB")
    cluster.expect_log("lost a write", "No space")
    files = {f"/{n}": randbytes(MIB // 2) for n in range(15)}
    with pfsfuse.connect(cluster.config_path) as pfs:
        for path, data in files.items():
            put(pfs, path, data)
        with pytest.raises(OSError) as caught:
            put(pfs, "/too-much", bytes(2 * MIB))
        assert caught.value.errno == errno.ENOSPC
        pfs.delete("/too-much")
        command("server", "add", cluster.config_path, "--capacity=64MiB")
        for path in "/large", "/another":
            put(pfs, path, files.setdefault(path, randbytes(6 * MIB)))
        result = json.loads(command("rebalance", cluster.config_path, "--json").stdout)
        assert result["moved_bytes"] >= 5 * MIB
        wait_until_level(cluster)
        fullness = [s.health.used_bytes / s.health.capacity_bytes for s in status(cluster).file_servers]
        assert max(fullness) - min(fullness) < 0.07  # one column of a small file
        assert {path: get(pfs, path) for path in files} == files
    assert "Nothing to move" in command("rebalance", cluster.config_path).stdout


def test_a_rebalance_of_replicas_resumes_after_a_restart_and_df_counts_them(make_cluster):
    cluster = make_cluster(replicas=3, capacity="30MiB", stripe_size="64KiB", lease="2s")
    assert (space(cluster).capacity_bytes, space(cluster).free_bytes) == (30 * MIB, 30 * MIB)
    files = {f"/{n}": randbytes(MIB // 2) for n in range(12)}
    with pfsfuse.connect(cluster.config_path) as pfs:
        for path, data in files.items():
            put(pfs, path, data)
    wait_until(lambda: space(cluster).free_bytes == 24 * MIB, "the third replicas")
    command("server", "add", cluster.config_path, "--capacity=30MiB")
    assert (space(cluster).capacity_bytes, space(cluster).free_bytes) == (40 * MIB, 34 * MIB)

    cluster.freeze("fileserver-3")  # so that the work cannot end before the restart
    administer(cluster.config, lambda channel: channel.call(SetRebalancing(True)))
    cluster.kill("metadata")
    cluster.thaw("fileserver-3")
    cluster.restart("metadata")
    wait_until(lambda: not status(cluster).rebalancing, "the rebalance to end by itself", PATIENCE_S)
    wait_until_level(cluster)
    assert all(abs(used - 4.5 * MIB) < MIB / 4 for used in traffic(cluster, "used_bytes").values())
    assert_copies(cluster, files)
