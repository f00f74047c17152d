"""Clones and copy_file_range: what they share, and that each side then goes its own way."""

import errno
import os

import pytest

from pfsfuse.system import syscalls
from tests.cluster.api_rig import BLOCK, MIB, fails
from tests.harness import wait_until
from tests.mount.tools import NOBODY, Counted, shell
from tests.snapshots import VARIED_TREE, connect_as_nobody, describe, stored

CLUSTER_SETTINGS = {"replicas": 2}


@pytest.mark.parametrize("source", ["tree", "tree/.snapshots/s"])
def test_a_clone_of_a_tree_is_the_same_and_copies_no_data(shared_cluster, pair, client, here, source):
    a, b = pair
    shell(f"mkdir tree; cd tree; {VARIED_TREE}", a)
    before = describe(a / "tree")
    if "snapshots" in source:
        client.create_snapshot(f"{here}/tree", "s")
        shell("rm -r directory; echo changed 1<>large", a / "tree")
    written = stored(shared_cluster, "written_bytes")
    assert not (b / "clone").exists() and not (b / "clone").exists()  # the kernel now knows that
    client.clone(f"{here}/{source}", f"{here}/clone")
    assert describe(b / "clone") == before
    assert stored(shared_cluster, "written_bytes") == written
    assert (b / "clone/large").stat().st_blocks == (a / source / "large").stat().st_blocks > 0

    shell("echo more >>plain; echo patch 1<>large; truncate -s 2 sparse; rm guarded; mkdir new", b / "clone")
    assert describe(a / source) == before
    changed = describe(a / "clone")
    assert changed["large"].content == b"patch\n" + before["large"].content[6:]
    assert changed["directory/link"].content == b"plain\nmore\n"
    for snapshot in client.list_snapshots(f"{here}/tree"):
        client.delete_snapshot(f"{here}/tree", snapshot.name)
    shell("rm -r tree", a)
    shared_cluster.fsck()
    assert describe(b / "clone") == changed


def test_a_clone_has_unclosed_writes_and_none_of_the_later_ones(pair, client, here):
    (pair[0] / "tree").mkdir()
    with (pair[0] / "tree/file").open("wb", buffering=0) as file:
        file.write(b"one")
        client.clone(f"{here}/tree/file", f"{here}/file")
        file.write(b" two")
        client.clone(f"{here}/tree", f"{here}/copy")
        os.pwrite(file.fileno(), b"ONE", 0)
    found = [(pair[1] / name).read_bytes() for name in ("file", "copy/file", "tree/file")]
    assert found == [b"one", b"one two", b"ONE two"]
    assert client.list_snapshots(f"{here}/tree") == [] and not (pair[1] / "tree/.snapshots").exists()


def test_a_name_that_is_taken_is_refused(pair, client, here):
    shell("mkdir tree empty; echo data >tree/file; echo old >taken", pair[0])
    for source, target in ("tree/file", "taken"), ("tree", "empty"), ("tree", "tree"):
        with fails(errno.EEXIST):
            client.clone(f"{here}/{source}", f"{here}/{target}")
    assert (pair[1] / "taken").read_text() == "old\n" and not os.listdir(pair[1] / "empty")


def test_a_user_clones_only_what_they_may_read_and_owns_the_result(shared_cluster, pair, client, here):
    a, b = pair
    shell(
        """
        chmod 755 .; mkdir -m 777 open; mkdir -p public mixed/sub shut/sub; chmod 700 shut/sub
        echo data | tee public/program shut/sub/file >mixed/sub/secret
        chmod 6755 public/program; chmod 600 mixed/sub/secret
        """,
        a,
    )
    with connect_as_nobody(shared_cluster) as nobody:
        for source, parent in (
            ("mixed/sub/secret", "open"),
            ("mixed", "open"),
            ("shut", "open"),
            ("public", "."),
        ):
            with fails(errno.EACCES):
                nobody.clone(f"{here}/{source}", f"{here}/{parent}/clone")
        assert not os.listdir(b / "open")
        nobody.clone(f"{here}/public", f"{here}/open/clone")
    assert {seen.owner for seen in describe(b / "open/clone").values()} == {(NOBODY, NOBODY)}


@pytest.mark.parametrize("source", ["file", ".snapshots/s/file"])
def test_cp_shares_the_blocks(shared_cluster, pair, client, here, source):
    a, b = pair
    (a / "file").write_bytes(data := os.urandom(8 * MIB + 123))
    client.create_snapshot(here, "s")
    with Counted(b) as spent:
        shell(f"cp {source} copy; sync copy", b)
    assert spent["fetched_bytes"] == spent["stored_bytes"] == 0
    shell("echo -n old 1<>file; echo -n new >>copy", a)
    assert (b / "copy").read_bytes() == data + b"new" and (b / "file").read_bytes() == b"old" + data[3:]


@pytest.mark.parametrize(
    ("start", "offset", "length"),
    [
        (BLOCK, 3 * BLOCK, 20 * BLOCK),
        (100, BLOCK + 100, 20 * BLOCK),
        (0, 1, 3 * BLOCK),
        (18 * BLOCK, 0, 99 * BLOCK),  # the source's last block lands inside the target
        (0, 50 * BLOCK, 99 * BLOCK),
    ],
)
def test_copy_file_range_replaces_what_another_mount_has_cached(pair, start, offset, length):
    a, b = pair
    (a / "source").write_bytes(data := os.urandom(24 * BLOCK + 77))
    (a / "target").write_bytes(old := os.urandom(30 * BLOCK))
    part, done = data[start : start + length], 0
    with (a / "source").open("rb") as source, (a / "target").open("r+b") as target:
        assert target.read() == (b / "target").read_bytes() == old
        while count := syscalls.copy_file_range(
            source.fileno(), target.fileno(), length - done, start + done, offset + done
        ):
            done += count
        expected = old[:offset].ljust(offset, b"\0") + part + old[offset + len(part) :]
        assert done == len(part) and os.pread(target.fileno(), 99 * BLOCK, 0) == expected
    assert (b / "target").read_bytes() == expected


def test_cp_between_files_with_other_layouts_keeps_the_targets_replicas(pair, client, here):
    a, b = pair
    (a / "file").write_bytes(data := os.urandom(3 * MIB))
    client.create(f"{here}/thrice", replicas=3)
    client.create(f"{here}/narrow", stripe_width=1)
    with Counted(a) as spent:
        shell("cp file thrice; cp file narrow", a)
    assert spent["stored_bytes"] == 3 * len(data)
    assert (b / "thrice").read_bytes() == (b / "narrow").read_bytes() == data


def test_blocks_that_no_copy_reads_any_more_are_freed(make_cluster):
    cluster = make_cluster()
    mount = cluster.mount()
    shell("head -c 8M /dev/urandom >first; cp first second", mount)
    data = (mount / "first").read_bytes()
    shell("truncate -s 2M first; fallocate -p -l 7M second", mount)
    wait_until(lambda: stored(cluster) < 3.1 * MIB, "the space between", 30)
    other = cluster.mount()
    assert (other / "first").read_bytes() == data[: 2 * MIB]
    assert (other / "second").read_bytes() == bytes(7 * MIB) + data[7 * MIB :]
