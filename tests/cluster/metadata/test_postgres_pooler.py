"""Only one metadata server is ever active, also through PgBouncer in transaction mode."""

import contextlib
import dataclasses
import socket

import psycopg
import pytest

import pfsfuse
from pfsfuse.config import Config
from pfsfuse.servers.metadata.db.engines.backends import connect_postgres
from tests.cluster.fileserver_rig import Server
from tests.harness import Cluster, pfs, wait_until
from tests.postgres import running_postgres
from tests.replicas import get, put


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as postgres:
        yield postgres


@pytest.fixture(scope="module")
def pooled(postgres):
    """Turns a database's URL into one that goes through the pooler."""
    with postgres.pooler() as through:
        yield through


def config_for(url: str, tmp_path) -> Config:
    return dataclasses.replace(Server(tmp_path).config, database=url, lease_s=1.0)


def listening(cluster: Cluster) -> list[str]:
    def listens(server) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((server.address.host, server.address.port)) == 0

    return [server.name for server in cluster.config.metadata_servers if listens(server)]


def test_one_of_two_servers_is_active_and_the_other_takes_over(postgres, pooled, tmp_path):
    settings = f"--set=database={pooled(postgres.new_database())}", "--set=lease=4s"
    pfs("up", tmp_path, "--servers=1", "--metadata-servers=2", *settings)
    with Cluster(tmp_path) as cluster, pfsfuse.connect(cluster.config_path) as client:
        cluster.expect_log("no longer the active metadata server")
        put(client, "/before", b"before")
        [active] = listening(cluster)
        cluster.freeze(active)
        put(client, "/after", b"after")
        client.listdir("/")
        wait_until(lambda: len(listening(cluster)) == 2, "the takeover")  # the frozen one's kernel accepts
        cluster.thaw(active)
        wait_until(lambda: active not in listening(cluster), "the deposed server to stand by")
        assert (get(client, "/before"), get(client, "/after")) == (b"before", b"after")


@pytest.mark.parametrize(
    ("step", "successor_is_pooled"), [("commit", True), ("write", False), ("check_authority", True)]
)
def test_a_deposed_server_can_neither_commit_nor_answer(
    postgres, pooled, tmp_path, step, successor_is_pooled
):
    url = postgres.new_database()
    old = connect_postgres(config_for(pooled(url), tmp_path))
    new = connect_postgres(config_for(pooled(url) if successor_is_pooled else url, tmp_path))
    with contextlib.closing(old), contextlib.closing(new):
        assert old.take_lock()
        old.begin()
        old.create_tables()
        old.commit()
        assert not new.take_lock()
        wait_until(new.take_lock, "the term to expire")
        with pytest.raises(OSError, match="taken over"):
            if step == "check_authority":
                old.check_authority()
            elif step == "write":
                old.execute("INSERT INTO orphans VALUES (7)")
            else:
                old.begin()
                old.execute_many("INSERT INTO orphans VALUES (?)", [(7,), (8,)])
                old.commit()
        assert new.execute("SELECT * FROM orphans") == []


@pytest.mark.parametrize("given", ["off", "local", "remote_write", "remote_apply"])
def test_commits_wait_for_the_replicas_of_postgresql(postgres, pooled, tmp_path, given):
    url = postgres.new_database()
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"ALTER DATABASE {connection.info.dbname} SET synchronous_commit = {given}")
    for route in url, pooled(url):
        with contextlib.closing(connect_postgres(config_for(route, tmp_path))) as database:
            assert database.execute("SHOW synchronous_commit") == [(given if "apply" in given else "on",)]
