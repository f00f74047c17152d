"""Files that were fetched on a guess are as current, and as well checked, as any."""

import errno
import os
import random

import pytest

import pfsfuse
from pfsfuse.client.data.file_prefetch import GUESSES_PER_READ
from pfsfuse.servers.fileserver.store.objects import object_path
from tests import replicas
from tests.cluster import api_rig
from tests.cluster.api_rig import BLOCK, KIB, MIB, fails, load, store
from tests.harness import wait_until

connect, pfs, here = api_rig.connect, api_rig.pfs, api_rig.here
FILES, FIRST = 16, 2  # so many reads make a walk


def fill(pfs, directory, size=4 * KIB, **layout):
    noise = random.Random(size)
    contents = {f"{directory}/{number:02}": noise.randbytes(size) for number in range(FILES)}
    for path, data in contents.items():
        store(pfs, path, data, **layout)
    return contents


def begin_walk(reader, directory, contents):
    """Returns the paths that are left."""
    assert len(reader.listdir(directory)) == FILES
    for path in list(contents)[:FIRST]:
        assert load(reader, path) == contents[path]
    return list(contents)[FIRST:]


@pytest.mark.parametrize(("size", "copies"), [(1, 1), (BLOCK, 1), (3 * BLOCK + 1, 1), (4 * KIB, 3)])
def test_each_file_of_a_walk_is_fetched_once_and_early(pfs, connect, here, size, copies):
    contents, reader = fill(pfs, here, size, replicas=copies), connect()
    following, *rest = begin_walk(reader, here, contents)
    assert load(reader, following) == contents[following]
    assert reader.counters()["data_requests"] > (FIRST + 1) * (copies // 2 + 1)
    assert [load(reader, path) for path in rest] == [contents[path] for path in rest]
    counters = reader.counters()
    assert (counters["fetched_bytes"], counters["token_requests"]) == (FILES * size, 0)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("by_reader", [False, True])
def test_changes_after_the_guess_are_seen(pfs, connect, here, copies, by_reader):
    contents, reader = fill(pfs, here, replicas=copies), connect()
    patched, cut, emptied, replaced, *_ = begin_walk(reader, here, contents)
    writer = reader if by_reader else pfs
    fd = writer.open(patched, "r+")
    writer.write(fd, b"new", 0)
    writer.close(fd)
    writer.truncate(cut, 10)
    writer.truncate(emptied, 0)
    for path in cut, emptied:
        writer.truncate(path, 20)
    writer.rename(store(writer, f"{here}/other", b"other"), replaced)
    assert load(reader, patched) == b"new" + contents[patched][3:]
    assert load(reader, cut) == contents[cut][:10] + bytes(10)
    assert (load(reader, emptied), load(reader, replaced)) == (bytes(20), b"other")


def test_a_file_that_is_being_written_is_left_to_its_writer(pfs, connect, here):
    contents, reader = fill(pfs, here), connect()
    fd = pfs.open(list(contents)[FIRST], "r+")
    pfs.write(fd, b"new", 0)
    busy, following, *_ = begin_walk(reader, here, contents)
    assert load(reader, following) == contents[following]
    assert pfs.counters()["revocations"] == 0
    assert load(reader, busy) == b"new" + contents[busy][3:]


def test_guesses_keep_to_half_of_the_window(pfs, connect, here):
    contents, reader = fill(pfs, here, MIB // 4), connect(window_size="1 MiB")
    following, *_ = begin_walk(reader, here, contents)
    assert load(reader, following) == contents[following]
    assert reader.counters()["data_requests"] <= FIRST + 1 + 2


def test_files_that_are_not_in_the_servers_memory_are_fetched_early_too(shared_cluster, pfs, connect, here):
    contents, reader = fill(pfs, here, BLOCK), connect()
    for path in contents:
        recipe = replicas.attributes(shared_cluster, path).recipe
        with open(object_path(shared_cluster.directory / recipe.columns[0][0], recipe.object), "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    begin_walk(reader, here, contents)
    early = FIRST + GUESSES_PER_READ
    wait_until(lambda: reader.counters()["fetched_bytes"] == early * BLOCK, "the guessed files to arrive")


def test_a_damaged_file_fails_alone(cluster):
    cluster.fsck_at_exit = False
    cluster.expect_log("has damaged blocks", "no good copy")
    with pfsfuse.connect(cluster.config_path) as writer:
        writer.mkdir("/walk")
        contents = fill(writer, "/walk", BLOCK)  # large enough for files of their own on the servers
    damaged = list(contents)[FIRST]
    recipe = replicas.attributes(cluster, damaged).recipe
    with open(object_path(cluster.directory / recipe.columns[0][0], recipe.object), "r+b") as file:
        file.write(b"damage")
    with pfsfuse.connect(cluster.config_path) as reader:
        _, *rest = begin_walk(reader, "/walk", contents)
        with fails(errno.EIO):
            load(reader, damaged)
        assert [load(reader, path) for path in rest] == [contents[path] for path in rest]


def test_a_server_that_is_away_fails_its_own_files_alone(make_cluster):
    cluster = make_cluster(io_timeout="1s")
    cluster.expect_log("fileserver-0")
    with pfsfuse.connect(cluster.config_path) as writer:
        writer.mkdir("/walk")
        contents = fill(writer, "/walk")
    away = {p for p in contents if replicas.attributes(cluster, p).recipe.columns[0] == ("fileserver-0",)}
    with pfsfuse.connect(cluster.config_path) as reader:
        reader.listdir("/walk")
        cluster.kill("fileserver-0")
        for path in sorted(contents.keys() - away):
            assert load(reader, path) == contents[path]
        with fails(errno.EIO):
            load(reader, max(away))
        cluster.restart("fileserver-0")
        wait_until(lambda: _is_readable(reader, max(away)), "the server to be reached again")
        assert {path: load(reader, path) for path in contents} == contents


def _is_readable(reader, path):
    try:
        return bool(load(reader, path))
    except OSError:
        return False
