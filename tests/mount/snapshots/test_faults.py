"""Schedules, clones and quotas across a failover and a client's death, and deletion on a full cluster."""

import errno
import os
import re
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import pfsfuse
from tests.cluster.api_rig import MIB, fails
from tests.faults.common import CREATE, status_of
from tests.harness import Cluster, pfs, wait_until
from tests.mount.tools import shell
from tests.postgres import running_postgres
from tests.replicas import put
from tests.snapshots import stored, use_of, wait_until_empty

TAKEOVER = "no longer the active metadata server", "the active metadata server is silent"


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("failover")
    with running_postgres() as postgres:
        settings = f"database={postgres.new_database()}", "lease=3s", "capacity=8MiB"
        pfs("up", directory, "--metadata-servers=2", *(f"--set={setting}" for setting in settings))
        with Cluster(directory) as cluster:
            yield cluster


def fail_over(cluster: Cluster) -> None:
    cluster.expect_log(*TAKEOVER)
    cluster.kill(active := status_of(cluster).server)
    cluster.restart(active)


def test_a_schedule_and_a_quota_outlive_a_failover(shared_cluster, pair, client, here, programs):
    def scheduled():
        return [each.name for each in client.list_snapshots(here) if each.is_scheduled]

    client.create_snapshot(here, "by hand")
    client.schedule_snapshots(here, 1, 2)
    client.set_quota(here, max_bytes=1000)
    program = programs()
    descriptor = program(os.open, pair[0] / "file", CREATE)
    program(os.write, descriptor, bytes(600))  # in its cache, under room that the old server lent
    wait_until(scheduled, "the first snapshot")
    fail_over(shared_cluster)
    with fails(errno.EDQUOT):
        (pair[1] / "other").write_bytes(bytes(401))
    (pair[1] / "other").write_bytes(bytes(400))
    assert program.errno_of(os.write, descriptor, b"x") == errno.EDQUOT
    program(os.close, descriptor)

    before = scheduled()
    wait_until(lambda: len(now := scheduled()) == 2 and not set(now) & set(before), "two new ones", 30)
    client.schedule_snapshots(here, None)
    names = os.listdir(pair[1] / ".snapshots")
    assert names[0] == "by hand" and all(re.fullmatch(r"auto-\d{8}-\d{6}", name) for name in names[1:])
    assert (pair[1] / ".snapshots" / names[-1] / "file").stat().st_size == 600
    assert client.snapshot_schedule(here) is None


def test_a_clone_appears_whole_though_the_server_is_killed(shared_cluster, pair, client, here):
    shell("mkdir -p 0/0; for n in $(seq 25); do echo $n >0/0/$n; done", pair[0])
    for level in range(6):
        client.mkdir(f"{here}/{level + 1}")
        client.rename(f"{here}/{level}", f"{here}/{level + 1}/a")
        client.clone(f"{here}/{level + 1}/a", f"{here}/{level + 1}/b")
    active = status_of(shared_cluster).server
    shared_cluster.expect_log(*TAKEOVER)
    with (
        psycopg.connect(shared_cluster.config.database, autocommit=True) as database,
        ThreadPoolExecutor() as pool,
    ):

        def count(table):
            return database.execute(f"SELECT count(*) FROM pfsfuse.{table}").fetchone()[0]

        before = count("inodes")
        cloning = pool.submit(client.clone, f"{here}/6", f"{here}/clone")
        wait_until(lambda: count("inodes") > before, "the clone to begin")
        shared_cluster.kill(active)
        assert count("drafts") == 1, "the clone was finished before the kill"
        shared_cluster.restart(active)
        names = shell("find . | sort", pair[1] / "6")
        while not cloning.done():
            assert not (pair[1] / "clone").exists() or shell("find . | sort", pair[1] / "clone") == names
        cloning.result()
        assert shell("find . | sort", pair[1] / "clone") == names
        whole = before + len(names.split())
        wait_until(lambda: count("inodes") == whole and not count("drafts"), "the first try to go", 60)


def test_fsync_of_a_copy_waits_for_a_file_server_that_is_away(shared_cluster, pair, programs):
    shell("head -c 3M /dev/zero >file; cp file copy", pair[0])
    program = programs()
    descriptor = program(os.open, pair[0] / "copy", os.O_RDONLY)
    shared_cluster.kill("fileserver-1")
    program.start(os.fsync, descriptor)
    wait_until(lambda: not status_of(shared_cluster).file_servers[1].up, "the death to be noticed")
    assert not program.finishes_within(0.3)
    shared_cluster.restart("fileserver-1")
    program.result()


def test_a_dead_clients_room_returns(shared_cluster, pair, client, here, programs):
    client.set_quota(here, max_bytes=MIB, max_files=10)
    doomed, program = shared_cluster.mount(), programs()
    for name in "1", "2", "3":
        descriptor = program(os.open, doomed / pair[0].name / name, CREATE)
        program(os.write, descriptor, bytes(1000))
        program(os.fsync, descriptor)
    program(os.write, descriptor, bytes(5000))
    shared_cluster.crash(doomed)
    (pair[1] / "rest").write_bytes(bytes(MIB - 3000))
    for number in range(6):
        (pair[1] / f"new-{number}").touch()
    assert use_of(client, here) == (MIB, 10)


def test_deleting_a_snapshot_makes_room_on_a_full_cluster(make_cluster):
    cluster = make_cluster(capacity="4MiB")
    cluster.expect_log("No space left")
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/kept", data := os.urandom(9 * MIB))
        client.create_snapshot("/", "s")
        client.truncate("/kept", 3 * MIB)
        with fails(errno.ENOSPC):
            put(client, "/filler", data)
        client.schedule_snapshots("/", 3600, 5)
        wait_until(lambda: len(client.list_snapshots("/")) == 2, "the scheduled one")
        full = stored(cluster)
        client.delete_snapshot("/", "s")
        cluster.restart("metadata")
        wait_until(lambda: stored(cluster) <= full - 6 * MIB, "what was cut off to be freed", 30)
        put(client, "/new", data[: 3 * MIB])
        assert client.snapshot_schedule("/").every == 3600
        client.schedule_snapshots("/", None)
        for name in client.listdir("/"):
            client.delete(f"/{name}")
        (last,) = client.list_snapshots("/")
        client.delete_snapshot("/", last.name)
        wait_until_empty(cluster)
