"""Backups, and what a restore must refuse, keep and never repeat."""

import io
import os
import shutil

import pytest

import pfsfuse
from pfsfuse.errors import UserError
from pfsfuse.protocol import backup_format
from pfsfuse.protocol.backup_format import BackupReader, BackupWriter, Header
from tests.harness import Cluster, pfs, refusal, wait_until
from tests.replicas import attributes, get, objects_on, put

HEADER = Header("cluster", 65536, 1, 0, 9)


def small_backup(table: str = "entries", header: Header = HEADER) -> bytes:
    writer = BackupWriter()
    return writer.begin(header) + writer.rows(table, [(1, b"\xff", 2, 3)]) + writer.end()


def restore(cluster: Cluster, backup) -> None:
    cluster.kill("metadata")
    pfs("restore", cluster.config_path, backup)
    cluster.up()


def test_every_changed_or_missing_byte_is_noticed():
    whole = small_backup()
    reader = BackupReader(io.BytesIO(whole), "backup")
    assert (reader.header, list(reader.batches())) == (HEADER, [("entries", [[1, b"\xff", 2, 3]])])
    for place in range(len(whole)):
        for bad in whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]:
            with pytest.raises(UserError):
                BackupReader(io.BytesIO(bad), "backup")


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(backup_format, "VERSION", 3)
        newer = small_backup()
    with pytest.raises(UserError, match="upgrade"):
        BackupReader(io.BytesIO(newer), "backup")


def test_refusals_lose_nothing(make_cluster, tmp_path):
    cluster, backup = make_cluster(servers=1), tmp_path / "backup"
    assert "is not a pfsfuse backup" in refusal("backup", cluster.config_path, cluster.config_path)
    pfs("backup", cluster.config_path, backup)
    good = backup.read_bytes()
    assert backup.stat().st_mode & 0o077 == 0
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/newer", b"stays")
    assert "in use" in refusal("restore", cluster.config_path, backup)
    cluster.kill("metadata")
    assert "cannot reach" in refusal("backup", cluster.config_path, backup)
    assert (backup.read_bytes(), os.listdir(tmp_path)) == (good, ["backup"])
    ours = Header(cluster.config.cluster, 65536, 1, 0, 9)
    for content, cause in (
        (good[:-40], "damaged or incomplete"),
        (small_backup(), "another cluster"),
        (small_backup("inodes; --", ours), "fit no table"),
    ):
        backup.write_bytes(content)
        assert cause in refusal("restore", cluster.config_path, backup)
    cluster.up()
    with pfsfuse.connect(cluster.config_path) as client:
        assert get(client, "/newer") == b"stays"


def test_an_older_backup_destroys_nothing_and_repeats_no_id(make_cluster, tmp_path):
    cluster, data = make_cluster(servers=1, lease="1s"), os.urandom(200_000)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/grows", data[:1000])
        put(client, "/cut", data[:1000])
        pfs("backup", cluster.config_path, tmp_path / "older")
        put(client, "/grows", data[1000:], 1000)
        put(client, "/cut", data[1000:], 1000)
        client.truncate("/cut", 5000)  # the file server's generation passes the backup's
        put(client, "/newer", data)
        assert get(client, "/cut") == data[:5000]
    pfs("backup", cluster.config_path, tmp_path / "newer")
    newest_id, objects = attributes(cluster, "/newer").recipe.object, objects_on(cluster, "fileserver-0")

    restore(cluster, tmp_path / "older")
    wait_until(lambda: "keeping 1 " in cluster.log("metadata"), "the collector to pass", 60)
    result = pfs("fsck", cluster.config_path, check=False)
    assert result.returncode == 1 and "newer than the restored backup" in result.stdout
    assert objects_on(cluster, "fileserver-0") == objects

    restore(cluster, tmp_path / "newer")
    with pfsfuse.connect(cluster.config_path) as client:
        assert get(client, "/grows") == get(client, "/newer") == data
        client.create("/newest")
    newest_id = max(newest_id, attributes(cluster, "/newest").recipe.object)

    cluster.kill("metadata")
    shutil.rmtree(cluster.directory / "metadata")
    pfs("restore", cluster.config_path, tmp_path / "older")
    cluster.up()
    with pfsfuse.connect(cluster.config_path) as client:
        assert sorted(client.listdir("/")) == ["cut", "grows"]
        assert get(client, "/cut") == data[:1000]
        client.truncate("/grows", 100_000)
        assert get(client, "/grows") == data[:1000] + bytes(99_000)
        client.create("/fresh")
    assert attributes(cluster, "/fresh").ino > newest_id
    pfs("fsck", cluster.config_path, "--repair")
    wait_until(lambda: len(objects_on(cluster, "fileserver-0")) == 2, "the unnamed object to go")
