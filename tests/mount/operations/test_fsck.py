"""fsck, scrub and the collector, on damage that the tests do themselves."""

import contextlib
import os
import pty
import sqlite3
import subprocess
import sys

from msgspec.structs import replace

import pfsfuse
from pfsfuse.protocol.messages.data import Delete, Piece, Write, checksum
from pfsfuse.protocol.recipe import ObjectRef
from pfsfuse.servers.metadata.db.store import decode_attributes, encode_attributes
from tests.harness import Cluster, pfs, refusal, wait_until
from tests.replicas import ask_server, assert_copies, attributes, objects_on, put

BLOCK = 64 << 10


def check(cluster: Cluster, *command: str, status: int) -> str:
    result = pfs(*command, cluster.config_path, check=False)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout


def plant(cluster: Cluster, server: str, object_id: int) -> None:
    """A write that arrives late."""
    write = Write(ObjectRef(object_id, 0), [Piece(0, 0, 4, checksum(b"late"), (1, 1), True)])
    ask_server(cluster, server, lambda link: link.call(write, [b"late"]))


def damage(cluster: Cluster, server: str, object_id: int, block: int) -> None:
    [path] = (cluster.directory / server / "objects").glob(f"*/{object_id:016x}")
    with path.open("r+b") as file:
        file.seek(block * BLOCK + 5)
        file.write(b"bit rot")


def test_work_in_progress_raises_no_alarm(shared_cluster, pair):
    script = """while [ ! -e stop ]; do
        mkdir -p a/b; head -c 300000 /dev/urandom > a/b/f; ln a/b/f g; truncate -s 70000 g
        dd if=/dev/urandom of=g bs=1k seek=4000 count=1 conv=notrunc status=none
        mv a/b c; echo new > g; rm -r a c g
    done"""
    with (
        (pair[0] / "held").open("wb", buffering=0) as held,
        (pair[0] / "dirty").open("wb", buffering=0) as dirty,
    ):
        held.write(bytes(3 * BLOCK))
        os.fsync(held.fileno())
        (pair[1] / "held").unlink()
        dirty.write(os.urandom(3 << 20))
        with subprocess.Popen(["sh", "-ec", script], cwd=pair[1]) as work:
            try:
                for command in ["fsck"], ["fsck", "--repair"], ["scrub"]:
                    assert check(shared_cluster, *command, status=0).endswith(": clean.\n")
            finally:
                (pair[0] / "stop").touch()
        assert work.returncode == 0


def test_bad_blocks_are_named_and_mended_where_a_replica_allows(shared_cluster):
    cluster, data = shared_cluster, os.urandom(40 * BLOCK)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/twice", data, replicas=2)
        put(client, "/once\x1b", data, stripe_width=2)
    twice, once = (attributes(cluster, path).recipe for path in ("/twice", "/once\x1b"))
    cluster.expect_log("has damaged blocks")

    ask_server(cluster, twice.columns[2][1], lambda link: link.call(Delete([twice.object + 2])))
    assert f"/twice: blocks 32-39 are missing on {twice.columns[2][1]}" in check(cluster, "fsck", status=1)
    assert "1 repaired, clean" in check(cluster, "fsck", "--repair", status=0)

    damage(cluster, twice.columns[1][0], twice.object + 1, 3)
    damage(cluster, once.columns[0][0], once.object, 17)
    report = check(cluster, "scrub", status=1)
    assert f"repaired: /twice: block 19 is damaged on {twice.columns[1][0]}" in report
    assert f"/once\\x1b: block 33 is damaged on {once.columns[0][0]}; no good copy" in report
    assert_copies(cluster, {"/twice": data}, replicas=2)

    ask_server(cluster, once.columns[1][0], lambda link: link.call(Delete([once.object + 1])))
    assert "blocks 16-31 are missing" in check(cluster, "fsck", "--repair", status=1)
    with pfsfuse.connect(cluster.config_path) as client:
        client.delete("/once\x1b")
    cluster.check_logs()


def test_scrub_shows_a_bar_on_a_terminal(shared_cluster):
    master, terminal = pty.openpty()
    command = [sys.executable, "-m", "pfsfuse", "scrub", shared_cluster.config_path]
    shown = b""
    with subprocess.Popen(command, stderr=terminal, stdout=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        with contextlib.suppress(OSError):  # EIO once the command has gone
            while chunk := os.read(master, 4096):
                shown += chunk
    os.close(master)
    assert b"Verifying" in shown and b"clean." in shown


def test_a_server_that_is_away_is_not_called_clean(shared_cluster):
    shared_cluster.kill("fileserver-1")
    assert "fileserver-1: not checked" in check(shared_cluster, "fsck", status=1)
    shared_cluster.up()


def test_damaged_metadata_is_found_and_repaired(cluster):
    mount = cluster.mount()
    for directory in "parent/child", "ring/inner", "lost/below", "twin":
        (mount / directory).mkdir(parents=True)
    for name in "count", "gone", "long", "listed", "ring/inner/file", "lost/below/file", "nameless":
        (mount / name).write_text(name)
    ino = {str(path.relative_to(mount.path)): path.stat().st_ino for path in mount.path.rglob("*")}
    mount.unmount()
    cluster.kill("metadata")
    with contextlib.closing(sqlite3.connect(cluster.directory / "metadata" / "metadata.db")) as database:
        run = database.execute
        for name, fields in {
            "count": {"nlink": 3},
            "parent/child": {"parent": 1},
            "long": {"blocks": 9},
        }.items():
            [(old,)] = run("SELECT attributes FROM inodes WHERE ino = ?", (ino[name],))
            new = encode_attributes(replace(decode_attributes(old), **fields))
            run("UPDATE inodes SET attributes = ? WHERE ino = ?", (new, ino[name]))
        run("DELETE FROM inodes WHERE ino IN (?, ?)", (ino["gone"], ino["lost"]))
        run("DELETE FROM entries WHERE ino = ?", (ino["nameless"],))
        run("UPDATE entries SET parent = ? WHERE ino = ?", (ino["ring/inner"], ino["ring"]))
        run("INSERT INTO entries VALUES (?, ?, ?, 5)", (ino["parent"], b"alias", ino["twin"]))
        run("INSERT INTO orphans VALUES (?)", (ino["listed"],))
        run("INSERT INTO xattrs VALUES (?, ?, ?)", (ino["gone"], b"user.a", b""))
        database.commit()
    cluster.up()
    report = check(cluster, "fsck", status=1)
    for finding in (
        "/count: its link count is 3, but should be 1",
        f"/parent/child: its parent is 1, but should be {ino['parent']}",
        "/long: its size, block count and extents disagree",
        "/gone: names an inode that does not exist",
        "/below: is in a directory that does not exist",
        f"inode {ino['nameless']}: has no name",
        "is inside itself",
        "/parent/alias: is a second name for a directory",
        "/listed: has links, but is listed as removed",
        "has rows in the table xattrs",
    ):
        assert finding in report
    mount = cluster.mount()
    assert ((mount / "count").stat().st_nlink, (mount / "lost+found").exists()) == (3, False)
    check(cluster, "fsck", "--repair", status=0)
    assert check(cluster, "fsck", status=0).endswith(": clean.\n")
    assert (mount / "count").stat().st_nlink == 1
    found = {path.read_text() for path in (mount / "lost+found").rglob("*") if path.is_file()}
    assert found == {"nameless", "ring/inner/file", "lost/below/file"}
    assert (mount / "long").read_text() == "long"


def test_orphans_are_collected_and_nothing_else(make_cluster):
    cluster = make_cluster(servers=2, lease="1s", stripe_width=1)
    with pfsfuse.connect(cluster.config_path) as client:
        put(client, "/stays", b"data")
    file = attributes(cluster, "/stays")
    [[home]] = file.recipe.columns
    [other] = set(cluster.file_servers) - {home}
    plant(cluster, other, file.recipe.object)  # as a drain's copy would be
    plant(cluster, other, file.ino)  # an id that no recipe has
    cluster.restart("metadata")
    wait_until(lambda: file.ino not in objects_on(cluster, other), "the orphan to go", 60)
    assert objects_on(cluster, home) == objects_on(cluster, other) == {file.recipe.object}


def test_the_block_size_can_change_until_there_are_files(make_cluster):
    cluster = make_cluster(servers=1)
    with pfsfuse.connect(cluster.config_path) as client:
        client.mkdir("/directory")
    cluster.up({"block_size": "16KiB"})
    with pfsfuse.connect(cluster.config_path) as client:
        client.create("/directory/empty")
    assert "block_size of 16 KiB" in refusal("up", cluster.directory, "--set=block_size=32KiB")
