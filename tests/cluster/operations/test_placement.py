"""Where data lies, that its space returns, and that it all survives a restart."""

import errno
import json
import random
from collections import Counter

import pfsfuse
from tests.cluster import api_rig
from tests.cluster.api_rig import MIB, fails, load, store, used_mib
from tests.harness import wait_until

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here


def layout(pfs, path):
    recipe = pfs.stat(path).recipe
    return recipe.stripe_width, recipe.replicas


def test_a_large_file_lies_in_equal_shares_until_its_last_name_and_descriptor_go(
    shared_cluster, pfs, connect, here
):
    before, data = used_mib(shared_cluster), random.Random(1).randbytes(24 * MIB)

    def grown():
        return [now - then for now, then in zip(used_mib(shared_cluster), before, strict=True)]

    reader = connect()
    fd = reader.open(path := store(pfs, f"{here}/f", data))
    reader.fsync(fd)
    assert grown() == [8, 8, 8]
    pfs.delete(path)
    assert reader.read(fd).data == data and reader.fstat(fd).nlink == 0
    reader.close(fd)
    wait_until(lambda: grown() == [0, 0, 0], "the space to return", timeout_s=30)


def test_small_files_spread_over_all_servers(shared_cluster, pfs, here):
    first_servers = Counter(pfs.stat(store(pfs, f"{here}/{n}", b"x")).recipe.columns[0][0] for n in range(30))
    assert first_servers == dict.fromkeys(shared_cluster.file_servers, 10)


def test_a_layout_comes_from_the_call_or_else_the_nearest_directory(pfs, here):
    old = store(pfs, f"{here}/old")
    pfs.mkdir(f"{here}/d")
    pfs.setxattr(here, "user.pfs.stripe_width", b"2")
    pfs.setxattr(f"{here}/d", "user.pfs.replicas", b"3")
    assert layout(pfs, old) == (3, 1)
    assert layout(pfs, store(pfs, f"{here}/new")) == (2, 1)
    assert layout(pfs, store(pfs, f"{here}/d/new")) == (2, 3)
    assert layout(pfs, store(pfs, f"{here}/d/own", stripe_width=1, replicas=2)) == (1, 2)
    assert json.loads(pfs.getxattr(f"{here}/d", "user.pfs.layout"))["stripe_width"] == 2
    pfs.removexattr(here, "user.pfs.stripe_width")
    assert layout(pfs, store(pfs, f"{here}/d/later")) == (3, 3)


def test_only_an_empty_file_takes_a_new_layout(pfs, connect, here):
    fd = pfs.open(path := store(pfs, f"{here}/f"), "r+")
    other = connect()
    other.setxattr(path, "user.pfs.stripe_width", b"1")
    pfs.write(fd, b"data" * MIB)
    with fails(errno.ENOTEMPTY):
        other.setxattr(path, "user.pfs.stripe_width", b"2")
    assert (layout(pfs, path), load(other, path)) == ((1, 1), b"data" * MIB)


def test_everything_survives_a_restart(shared_cluster):
    data = random.Random(2).randbytes(3 * MIB + 1)

    def state(pfs):
        names = [b"/kept", *(b"/kept/" + name for name in pfs.listdir(b"/kept"))]
        return [pfs.lstat(name) for name in names], pfs.getxattr("/kept/f", "user.a"), pfs.readlink("/kept/s")

    with pfsfuse.connect(shared_cluster.config_path) as pfs:
        pfs.mkdir("/kept", 0o710)
        pfs.setxattr("/kept", "user.pfs.stripe_width", b"2")
        pfs.link(store(pfs, "/kept/f", data + b"cut off"), b"/kept/\xff")
        pfs.truncate("/kept/f", len(data))
        pfs.truncate("/kept/f", len(data) + 5)
        pfs.symlink("f", "/kept/s")
        pfs.setxattr("/kept/f", "user.a", b"\0value")
        pfs.utime("/kept/f", ns=(1, 1_234_567_890_123_456_789))
        before = state(pfs)
    shared_cluster.down()
    shared_cluster.up()
    with pfsfuse.connect(shared_cluster.config_path) as pfs:
        assert state(pfs) == before
        assert load(pfs, "/kept/s") == data + bytes(5)
        assert layout(pfs, store(pfs, "/kept/new")) == (2, 1)
