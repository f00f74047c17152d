"""A cluster directory and a backup of release 0.1 open whole, and versions that differ say so."""

import errno
import json
import multiprocessing
import os
import shutil
import signal
import socket
import stat
import tarfile
import threading
from pathlib import Path

import psycopg
import pytest
import trio

import pfsfuse
from pfsfuse.cli.cluster._local import free_addresses
from pfsfuse.config import Config, ServerConfig
from pfsfuse.config.writer import new_config, save_config, with_settings
from pfsfuse.protocol.backup_format import BackupReader
from pfsfuse.protocol.messages.base import Failure
from pfsfuse.rpc import handshake
from pfsfuse.rpc.frames import FrameReader, encode
from pfsfuse.rpc.listener import Listener
from pfsfuse.rpc.message_sets import METADATA
from pfsfuse.servers.metadata.db.database import TABLES
from pfsfuse.servers.metadata.db.engines.backends import connect_postgres
from pfsfuse.servers.metadata.db.engines.postgres import PostgresDatabase
from pfsfuse.servers.metadata.db.engines.sqlite import SqliteDatabase
from tests.cluster.api_rig import fails
from tests.harness import Cluster, pfs, refusal, wait_until
from tests.mount.tools import shell
from tests.mount.upgrade.release_0_1 import CLUSTER, FILES, LATER, MODIFIED_NS
from tests.postgres import running_postgres
from tests.snapshots import describe, use_of

NAMES = ["metadata", "fileserver-0", "fileserver-1", "fileserver-2"]
FORMAT_1_TABLES = (
    "counters inodes entries xattrs extents orphans servers garbage cuts repairs clients writers replies"
)
# The archive's servers were killed with a mount open, and on another boot of some machine.
AFTER_THE_CRASH = "lost its lease", "recent writes may be lost", "is rebuilding"


def unpack(directory: Path, *settings: str) -> Config:
    with tarfile.open(Path(__file__).with_name("release-0.1.tar.xz")) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(directory)
    servers = [ServerConfig(name, at, Path(name)) for name, at in zip(NAMES, free_addresses(4), strict=True)]
    text = with_settings(new_config(servers[:1], servers[1:]), [f"cluster={CLUSTER}", "lease=2s", *settings])
    (directory / "run").mkdir()
    for name in NAMES:
        (directory / "run" / f"{name}.formatted").touch()
    return save_config(directory / "pfs.toml", text)


def assert_whole(cluster: Cluster, files: dict[str, bytes]) -> None:
    cluster.expect_log(*AFTER_THE_CRASH)
    root = cluster.mount().path
    found = {str(path.relative_to(root)): path for path in root.rglob("*")}
    assert found.keys() == {*files, "many", "replicated", "many/symlink", "fifo"}
    assert [name for name, data in files.items() if found[name].read_bytes() != data] == []
    tiny = found["tiny"].stat()
    assert (tiny.st_nlink, tiny.st_uid, tiny.st_gid, tiny.st_mtime_ns) == (2, 12, 34, MODIFIED_NS)
    assert (tiny.st_ino, stat.S_IMODE(tiny.st_mode)) == (found["replicated/link"].stat().st_ino, 0o4751)
    assert os.getxattr(found["tiny"], "user.colour") == b"blue"
    assert (os.readlink(found["many/symlink"]), found["fifo"].is_fifo()) == ("../striped", True)
    assert found["sparse"].stat().st_blocks * 512 < 1 << 20

    old = describe(root)
    with pfsfuse.connect(cluster.config_path) as client:
        client.set_quota("/many", max_files=len(os.listdir(root / "many")) + 30)
        client.set_quota("/", max_bytes=1 << 30)
        assert use_of(client, "/") == (sum(map(len, files.values())) - len(files["tiny"]), len(found) - 1)
        client.create_snapshot("/", "old")
        client.clone("/replicated", "/cloned")
        client.clone("/striped", "/cloned/striped")

    before = os.listdir(root / "many")
    for number in range(30):
        (root / "many" / f"new-{number}").write_text("new")
    with found["replicated/large"].open("r+b") as file:
        file.write(b"changed")
    other = cluster.mount().path
    assert os.listdir(other / "many") == before + [f"new-{number}" for number in range(30)]
    assert (other / "replicated/large").read_bytes() == b"changed" + files["replicated/large"][7:]

    with fails(errno.EDQUOT):
        (other / "many/one too many").touch()
    shell(
        "truncate -s 100 striped; echo more | tee -a tiny truncated many/7; rm sparse many/1? many/symlink",
        root,
    )
    assert describe(other / ".snapshots/old") == old
    assert (other / "cloned/large").read_bytes() == files["replicated/large"]
    assert (other / "cloned/striped").read_bytes() == files["striped"]


def test_a_cluster_directory_opens_whole_though_its_upgrade_is_killed(tmp_path):
    unpack(tmp_path)
    kill_upgrade_at_every_step(SqliteDatabase, lambda: SqliteDatabase(tmp_path / "metadata"))
    with Cluster(tmp_path) as cluster:
        assert_whole(cluster, FILES | LATER)
    assert json.loads((tmp_path / "metadata" / "identity.json").read_text())["format_version"] == 2


def test_a_backup_opens_whole(tmp_path):
    config = unpack(tmp_path)
    shutil.rmtree(tmp_path / "metadata")
    pfs("restore", config.path, tmp_path / "metadata.backup")
    with Cluster(tmp_path) as cluster:
        assert_whole(cluster, FILES)
        pfs("fsck", config.path, "--repair")  # deletes the objects of the later files


def fill_as_format_1(url: str, backup: Path) -> None:
    with psycopg.connect(url) as connection, backup.open("rb") as file:
        connection.execute("CREATE SCHEMA pfsfuse; SET search_path = pfsfuse")
        connection.execute(
            "CREATE TABLE identity AS SELECT %s::text cluster, 1::bigint format_version", [CLUSTER]
        )
        for table in FORMAT_1_TABLES.split():
            columns, key = TABLES[table]
            connection.execute(
                f"CREATE TABLE {table} ({columns.replace('BLOB', 'BYTEA')}, PRIMARY KEY ({key}))"
            )
        for table, rows in BackupReader(file, backup).batches():
            marks = ", ".join(["%s"] * len(rows[0]))
            connection.cursor().executemany(f"INSERT INTO {table} VALUES ({marks})", rows)


def upgrade_until_killed(kind: type, upgrade, statements: int) -> None:
    execute = kind.execute

    def counted(*arguments):
        nonlocal statements
        if (statements := statements - 1) < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return execute(*arguments)

    kind.execute = counted
    upgrade()


def kill_upgrade_at_every_step(kind: type, upgrade) -> None:
    """Each try gets one statement further than the last."""
    for statements in range(200):
        arguments = kind, upgrade, statements
        child = multiprocessing.get_context("fork").Process(target=upgrade_until_killed, args=arguments)
        child.start()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            break
    assert (child.exitcode, statements > 5) == (0, True)


def test_postgresql_opens_whole_though_its_upgrade_is_killed(tmp_path):
    with running_postgres() as postgres:
        url = postgres.new_database()
        config = unpack(tmp_path, f"database={url}")
        for file in (tmp_path / "metadata").glob("metadata.db*"):
            file.unlink()
        (tmp_path / "metadata" / "postgresql").touch()
        fill_as_format_1(url, tmp_path / "metadata.backup")
        kill_upgrade_at_every_step(
            PostgresDatabase, lambda: wait_until(connect_postgres(config).take_lock, "it")
        )
        with Cluster(tmp_path) as cluster:
            assert_whole(cluster, FILES)
        with psycopg.connect(url) as connection:
            assert connection.execute("SELECT format_version FROM pfsfuse.identity").fetchall() == [(2,)]


def test_a_server_of_release_0_1_is_named_as_the_one_to_upgrade(tmp_path):
    config = unpack(tmp_path)
    address = config.metadata_servers[0].address

    def answer_as_0_1(listening: socket.socket) -> None:
        with listening.accept()[0] as client:
            client.recv(1024)
            client.sendall(b"".join(encode(0, Failure(13, "the server speaks protocol 1, the client 2"))))

    with socket.create_server((address.host, address.port)) as listening:
        threading.Thread(target=answer_as_0_1, args=(listening,), daemon=True).start()
        assert "the client 2; upgrade pfsfuse on the server" in refusal("fsck", config.path)


@pytest.mark.parametrize(("version", "older"), [(1, "client"), (3, "server")])
async def test_a_client_of_another_version_is_told_which_to_upgrade(tmp_path, version, older):
    config = unpack(tmp_path)
    server, reader = config.metadata_servers[0], FrameReader(handshake.HANDSHAKE)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Listener(config, server, METADATA).serve, None)
        async with await trio.open_tcp_stream(server.address.host, server.address.port) as stream:
            await stream.send_all(
                b"".join(encode(0, handshake.Hello(version, CLUSTER, "metadata", bytes(32))))
            )
            [reply] = reader.received(await stream.socket.recv_into(reader.space()))
        nursery.cancel_scope.cancel()
    assert reply.message.detail.endswith(f"the client {version}; upgrade pfsfuse on the {older}")
