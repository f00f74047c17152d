"""The metadata in PostgreSQL: takeovers, deposed servers, and moving between the databases."""

import dataclasses
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psycopg
import pytest

import pfsfuse
from pfsfuse.config.writer import save_config, with_settings
from pfsfuse.servers.metadata.db.engines.backends import connect_postgres
from tests.harness import ROOT, Cluster, pfs, refusal, wait_until
from tests.mount.coherence import CHECKS, outcome
from tests.postgres import running_postgres
from tests.replicas import get, put

LEASE_S = 4
TAKEOVER = "no longer the active metadata server", "the active metadata server is silent"


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as postgres:
        yield postgres


@pytest.fixture(scope="module")
def shared_cluster(postgres, tmp_path_factory):
    directory = tmp_path_factory.mktemp("failover")
    settings = f"--set=database={postgres.new_database()}", f"--set=lease={LEASE_S}s"
    pfs("up", directory, "--metadata-servers=2", *settings)
    with Cluster(directory) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    path = tmp_path_factory.mktemp("repository")
    for number in range(100):
        (path / f"directory-{number % 10}").mkdir(exist_ok=True)
        (path / f"directory-{number % 10}" / f"file-{number}").write_bytes(os.urandom(1000 * number))
    git(path, "init")
    git(path, "add", ".")
    git(path, "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "files")
    return path


def git(directory: Path, *arguments: str) -> bytes:
    return subprocess.run(
        ["git", *arguments], cwd=directory, check=True, capture_output=True, timeout=90
    ).stdout


def listening(cluster: Cluster) -> list[str]:
    def listens(server) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((server.address.host, server.address.port)) == 0

    return [server.name for server in cluster.config.metadata_servers if listens(server)]


def set_database(cluster: Cluster, database: str) -> None:
    save_config(cluster.config_path, with_settings(cluster.config_path.read_text(), [f"database={database}"]))


@pytest.mark.parametrize("name", CHECKS)
def test_two_mounts_agree(name, pair):
    assert outcome(name, *pair) == ""


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_clone_outlives_the_active_server(fault, shared_cluster, pair, repository):
    cluster, (here, there) = shared_cluster, pair
    cluster.expect_log(*TAKEOVER)
    [active] = listening(cluster)
    command = ["git", "clone", "--quiet", "--no-hardlinks", repository, here / "clone"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as clone:
        objects = there / "clone" / ".git" / "objects"
        wait_until(lambda: objects.exists() and len(os.listdir(objects)) > 5, "the clone to get going", 120)
        getattr(cluster, fault)(active)
        struck_at = time.monotonic()
        assert clone.poll() is None
        (there / "after").mkdir()
        assert time.monotonic() - struck_at < 2 * LEASE_S
        assert (clone.communicate(timeout=120)[1], clone.returncode) == (b"", 0)
    cluster.revive()
    wait_until(lambda: active not in listening(cluster), "the deposed server to stand by")
    assert git(there / "clone", "status", "--porcelain") == b""
    git(there / "clone", "fsck", "--full")
    assert cluster.is_running(active)


def test_a_crash_of_postgresql_is_a_pause(shared_cluster, pair, postgres):
    shared_cluster.expect_log(*TAKEOVER, "waiting for the database")
    (pair[0] / "file").touch()
    # In a process of its own: starting PostgreSQL would close a copy of the descriptor, and wait for itself.
    command = ["dd", f"of={pair[0] / 'file'}", "bs=4k", "conv=fsync", "status=none"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as writer:
        writer.stdin.write(b"before ")
        wait_until(lambda: (pair[1] / "file").stat().st_size, "the first write")
        postgres.crash()
        wait_until(lambda: not listening(shared_cluster), "the active server to stand down")
        postgres.start()
        writer.stdin.write(b"and after")
    assert writer.returncode == 0
    assert (pair[1] / "file").read_bytes() == b"before and after"


@pytest.mark.parametrize("step", ["commit", "check_authority"])
def test_a_server_that_froze_inside_a_transaction_is_shut_out(step, shared_cluster, postgres):
    config = dataclasses.replace(shared_cluster.config, database=postgres.new_database(), lease_s=0.3)
    old, new = connect_postgres(config), connect_postgres(config)
    assert old.take_lock()
    old.create_tables()
    old.begin()
    old.execute("INSERT INTO orphans VALUES (7)")
    assert not new.take_lock()
    wait_until(new.evict_silent_holder, "the silence to count")
    wait_until(new.take_lock, "the lock")
    with pytest.raises(OSError, match="lost the connection"):
        getattr(old, step)()
    assert new.execute("SELECT * FROM orphans") == []
    new.close()


def test_restore_refuses_while_a_server_is_active(shared_cluster, tmp_path):
    pfs("backup", shared_cluster.config_path, tmp_path / "backup")
    assert "stop them all" in refusal("restore", shared_cluster.config_path, tmp_path / "backup")


def test_a_database_that_cannot_be_used_is_one_line(shared_cluster, postgres, tmp_path):
    def start(database: str) -> str:
        try:
            return refusal("up", tmp_path, "--servers=1", f"--set=database={database}")
        finally:
            pfs("down", tmp_path)

    assert "another cluster" in start(shared_cluster.config.database)
    assert "cannot reach PostgreSQL" in start(postgres.url("absent"))
    code = "import sys; sys.modules['psycopg'] = None\n"
    code += "from pfsfuse.servers.metadata.__main__ import main; main()"
    command = [sys.executable, "-c", code, tmp_path / "pfs.toml", "metadata"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert result.stderr == "a PostgreSQL database needs psycopg: pip install 'psycopg[binary]'\n"


def test_a_cluster_moves_to_postgresql_and_back(make_cluster, postgres, tmp_path):
    cluster, url, files = make_cluster(servers=1), postgres.new_database(), {}
    for database, refused in (url, "is in SQLite"), ("sqlite", "is in PostgreSQL"), (url, "is in SQLite"):
        with pfsfuse.connect(cluster.config_path) as client:
            files[name := b"/%d-\xff" % len(files)] = os.urandom(100_000)
            put(client, name, files[name])
        pfs("backup", cluster.config_path, tmp_path / "backup")
        cluster.down()
        set_database(cluster, database)
        assert refused in refusal("up", cluster.directory)
        pfs("restore", cluster.config_path, tmp_path / "backup")
        cluster.up()
        with pfsfuse.connect(cluster.config_path) as client:
            assert {name: get(client, name) for name in files} == files
    with psycopg.connect(url) as connection:
        schemas = connection.execute("SELECT 1 FROM pg_namespace WHERE nspname ~ '^pfsfuse_replaced_'")
        assert schemas.rowcount == 1
