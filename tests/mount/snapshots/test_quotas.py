"""Quotas: exact at the limit, cheap below it, and counted as documented."""

import errno
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.cluster.api_rig import BLOCK, MIB, fails
from tests.faults.faults import run_pfs
from tests.harness import wait_until
from tests.mount.tools import NOBODY, Counted, shell
from tests.snapshots import connect_as_nobody, stored, use_of


def until_refused(step) -> int:
    """How many steps succeeded."""
    for count in itertools.count():
        try:
            step(count)
        except OSError as error:
            assert error.errno == errno.EDQUOT
            return count


def round_trips(spent) -> int:
    return spent["metadata_requests"] + spent["token_requests"]


def test_writers_on_two_mounts_get_exactly_the_limit(shared_cluster, pair, client, here):
    client.set_quota(here, max_bytes=1500 * 4096)
    written = stored(shared_cluster)

    def fill(path):
        with path.open("wb", buffering=0) as file:
            return until_refused(lambda _: file.write(bytes(4096)))

    paths = [mount / f"{side}-{number}" for side, mount in enumerate(pair) for number in range(2)]
    with ThreadPoolExecutor(len(paths)) as pool:
        counts = list(pool.map(fill, paths))
    assert sum(counts) == 1500 and [path.stat().st_size // 4096 for path in paths] == counts
    assert use_of(client, here) == (1500 * 4096, 4)
    assert stored(shared_cluster) - written <= 1500 * 4096


def test_appenders_of_one_file_get_exactly_the_limit(pair, client, here):
    client.set_quota(here, max_bytes=100_050)

    def fill(mount):
        with (mount / "log").open("ab", buffering=0) as file:
            return until_refused(lambda _: file.write(bytes(500)))

    with ThreadPoolExecutor(2) as pool:
        assert sum(pool.map(fill, pair)) == 200
    assert use_of(client, here) == ((pair[0] / "log").stat().st_size, 1) == (100_000, 1)


def test_creators_on_two_mounts_get_exactly_the_limit(pair, client, here):
    client.set_quota(here, max_files=302)
    makers = os.mknod, os.mkdir, os.mkfifo, lambda path: os.symlink("target", path)

    def fill(directory):
        return until_refused(lambda number: makers[number % 4](directory / str(number)))

    directories = [mount / str(side) for side, mount in enumerate(pair)]
    for directory in directories:
        directory.mkdir()
    with ThreadPoolExecutor(2) as pool:
        counts = list(pool.map(fill, directories))
    assert sum(counts) == len(list(pair[0].glob("*/*"))) == 300
    assert use_of(client, here) == (0, 302)


def test_it_costs_no_round_trip_for_each_write_or_create(pair, client, here):
    a, _ = pair
    client.set_quota(here, max_bytes=1 << 30, max_files=100_000)
    with Counted(a) as spent, (a / "file").open("wb", buffering=0) as file:
        for _ in range(1000):
            file.write(bytes(4096))
    assert round_trips(spent) < 20
    with Counted(a) as spent:
        for number in range(200):
            (a / str(number)).write_bytes(b"x")
    assert round_trips(spent) < 20
    assert use_of(client, here) == (1000 * 4096 + 200, 201)


def test_every_way_to_grow_is_refused_and_leaves_nothing(pair, client, here):
    a, b = pair
    shell("mkdir -p limited outside; head -c 128k /dev/urandom | tee outside/file >limited/file", a)
    client.set_quota(f"{here}/limited", max_bytes=3 * BLOCK, max_files=2)
    for command in (
        "truncate -s 193k limited/file",
        "fallocate -l 193k limited/file",
        "dd if=/dev/zero of=limited/file bs=1 seek=192k count=1 conv=notrunc",
        "dd if=/dev/zero of=limited/file bs=65k count=1 oflag=append conv=notrunc",
        "ln outside/file limited/new",
        "mv outside/file limited/new",
    ):
        assert "Disk quota exceeded" in shell(command, b, check=False).stderr, command
    for source in "outside/file", "outside":
        with fails(errno.EDQUOT):
            client.clone(f"{here}/{source}", f"{here}/limited/new")
    assert os.listdir(a / "limited") == ["file"] and use_of(client, f"{here}/limited") == (2 * BLOCK, 1)
    assert "Disk quota exceeded" in shell("cp limited/file limited/copy", b, check=False).stderr
    assert use_of(client, f"{here}/limited") == (2 * BLOCK + (a / "limited/copy").stat().st_size, 2)
    assert use_of(client, f"{here}/limited")[0] <= 3 * BLOCK
    with fails(errno.EDQUOT):
        os.open(b / "limited", os.O_TMPFILE | os.O_RDWR)


def test_what_counts(pair, client, here):
    a, b = pair
    shell("mkdir -p project/sub; truncate -s 1M project/sub/sparse; ln -s target project/symlink", a)
    client.set_quota(project := f"{here}/project", max_bytes=100 * MIB)
    assert use_of(client, project) == (MIB, 3)
    client.create(f"{project}/thrice", replicas=3)
    (b / "project/thrice").write_bytes(bytes(1000))
    assert use_of(client, project) == (MIB + 1000, 4)
    shell("ln project/thrice project/sub/link; ln project/thrice outside; echo >>outside", a)
    assert use_of(client, project) == (MIB + 1001, 4)
    client.create_snapshot(project, "s")
    client.clone(f"{project}/sub", f"{project}/clone")
    assert use_of(client, project) == (2 * MIB + 2002, 7)
    shell("rm -r project/sub", b)
    assert use_of(client, project) == (MIB + 2002, 5)
    shell("rm project/thrice; echo >>outside", a)
    assert use_of(client, project) == (MIB + 1001, 4)


def test_nested_quotas_each_hold(pair, client, here):
    a, b = pair
    shell("mkdir -p one/deep two; truncate -s 100 one/deep/file", a)
    client.set_quota(f"{here}/one", max_bytes=600)
    client.set_quota(here, max_bytes=1000)
    client.set_quota(f"{here}/two", max_bytes=5000)
    with fails(errno.EDQUOT):
        (b / "one/new").write_bytes(bytes(501))
    (b / "one/new").write_bytes(bytes(500))
    with fails(errno.EDQUOT):
        (a / "two/new").write_bytes(bytes(401))
    (a / "two/new").write_bytes(bytes(400))
    (b / "one/new").rename(b / "two/moved")  # the outer one is full, and this adds nothing to it
    found = [(quota.max_bytes, quota.used_bytes) for quota in client.list_quotas(f"{here}/two")]
    assert found == [(5000, 900), (1000, 1000)]
    with fails(errno.EXDEV):
        (a / "one/deep").rename(a / "two/deep")
    (a / "one").rename(a / "renamed")
    client.remove_quota(here)
    shell("mv renamed/deep two", b)
    assert (use_of(client, f"{here}/renamed"), use_of(client, f"{here}/two")) == ((0, 0), (1000, 4))


def test_an_unlinked_file_counts_until_it_is_closed(pair, client, here):
    a, b = pair
    client.set_quota(here, max_bytes=1000)
    with (a / "file").open("wb", buffering=0) as file:
        file.write(bytes(600))
        (b / "file").unlink()
        file.write(bytes(400))
        with fails(errno.EDQUOT):
            file.write(b"x")
        with fails(errno.EDQUOT):
            (b / "other").write_bytes(b"x")
        assert use_of(client, here) == (1000, 2)
    wait_until(lambda: use_of(client, here) == (0, 1), "the close to count")
    (b / "other").write_bytes(bytes(1000))


def test_room_is_there_as_soon_as_a_removal_returns(pair, client, here):
    client.set_quota(here, max_bytes=5000, max_files=1)
    for number, (writer, reader, remover) in enumerate(itertools.product(pair, repeat=3)):
        (writer / str(number)).write_bytes(bytes(5000))
        assert len((reader / str(number)).read_bytes()) == 5000
        (remover / str(number)).unlink()


def test_refused_renames_over_files_do_not_wait_for_each_other(pair, client, here):
    shell("mkdir -p full/{0,1} {0,1}; touch full/{0,1}/file; truncate -s 2 {0,1}/file", pair[0])
    client.set_quota(f"{here}/full", max_bytes=1)

    def rename(side):
        return until_refused(lambda _: (pair[side] / f"{side}/file").rename(pair[side] / f"full/{side}/file"))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(rename, (0, 1))) == [0, 0]


def test_far_over_the_limit_all_but_growth_works(pair, client, here):
    a, b = pair
    shell("mkdir -p d/e; for f in 1 2 3 d/e/4; do head -c 200k /dev/urandom >$f; done", a)
    client.create_snapshot(here, "s")
    with (a / "1").open("ab", buffering=0) as file:
        client.set_quota(here, max_bytes=1 << 30)
        file.write(b"lent")
        client.set_quota(here, max_bytes=1, max_files=1)
        with fails(errno.EDQUOT):
            file.write(b"x")
    shell("echo overwritten 1<>1; truncate -s 1k 2; mv 2 d/e; mv 3 1; chmod 600 1; ln 1 link; rm -r ./*", b)
    client.delete_snapshot(here, "s")
    assert use_of(client, here) == (0, 0)


def test_a_new_quota_binds_a_writer_that_was_there_before(pair, client, here):
    (pair[0] / "deep/er").mkdir(parents=True)
    with (pair[0] / "deep/er/file").open("wb", buffering=0) as file:
        file.write(bytes(700))
        client.set_quota(here, max_bytes=1000, max_files=4)
        assert until_refused(lambda _: file.write(bytes(100))) == 3
        assert until_refused(lambda number: (pair[0] / f"deep/er/{number}").touch()) == 1
        client.remove_quota(here)
        file.write(bytes(100))
    assert client.list_quotas(here) == []


def test_df_shows_the_quota(pair, client, here):
    shell("mkdir sub; truncate -s 3M sub/file", pair[0])
    client.set_quota(here, max_bytes=10 * MIB, max_files=50)
    output = shell("df -B 1M --output=size,used,avail,itotal,iused sub", pair[1])
    assert output.splitlines()[1].split() == ["10", "3", "7", "50", "2"]


def test_only_root_sets_or_removes_one(shared_cluster, pair, client, here):
    os.chown(pair[0], NOBODY, NOBODY)
    client.set_quota(here, max_files=5)
    with connect_as_nobody(shared_cluster) as nobody:
        with pytest.raises(PermissionError):
            nobody.set_quota(here, max_files=500)
        with pytest.raises(PermissionError):
            nobody.remove_quota(here)
        assert nobody.list_quotas(here)[0].max_files == 5


@pytest.mark.parametrize("removal", ["rm new", "mv other new"])
def test_a_file_stops_counting_though_its_remover_knew_it_by_an_older_name(pair, client, here, removal):
    a, b = pair
    client.set_quota(here, max_bytes=1000)
    shell("truncate -s 1000 old; touch other", a)
    (b / "old").rename(b / "new")
    shell(removal, a)
    assert use_of(client, here) == (0, 1)


def test_a_rename_over_a_file_frees_it_at_once(pair, client, here):
    a, b = pair
    shell("mkdir full; truncate -s 1000 full/file; truncate -s 900 smaller; truncate -s 1001 larger", a)
    client.set_quota(f"{here}/full", max_bytes=1000, max_files=1)
    assert (a / "full/file").stat().st_size == 1000  # a mount that merely caches it keeps nothing counted
    with fails(errno.EDQUOT):
        (b / "larger").rename(b / "full/file")
    (b / "smaller").rename(b / "full/file")
    assert use_of(client, f"{here}/full") == (900, 1)


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_refused_write_leaves_no_byte_in_the_kernels_cache(pair, client, here, is_cached):
    a, b = pair
    (b / "file").write_bytes(old := os.urandom(18_000))
    client.set_quota(here, max_bytes=20_000)
    with (a / "file").open("r+b", buffering=0) as file:
        assert not is_cached or file.readall() == old
        with fails(errno.EDQUOT):
            os.pwrite(file.fileno(), bytes(80_000), 0)
        assert os.pread(file.fileno(), 80_000, 0) == old
    assert (a / "file").read_bytes() == old


def test_a_file_stops_counting_though_only_an_earlier_daemon_knew_its_name(
    shared_mounts, pair, client, here, programs
):
    a, b = pair
    client.set_quota(here, max_files=10)
    program = programs()
    closed, *held = (program(os.open, a / f"old-{number}", os.O_CREAT) for number in range(3))
    for number in range(3):
        (b / f"old-{number}").rename(b / f"new-{number}")
    run_pfs("remount", shared_mounts[0])
    program(os.close, closed)
    for path in a / "new-0", a / "new-1", b / "new-2":
        path.unlink()
    assert use_of(client, here) == (0, 2)
    for descriptor in held:
        program(os.close, descriptor)
    wait_until(lambda: use_of(client, here) == (0, 0), "the closed files to stop counting")
