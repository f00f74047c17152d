"""What the main operations cost in kernel requests and round trips, so that no gain slips away."""

import os
import random

import pytest

import pfsfuse
from tests.faults.common import status_of
from tests.harness import wait_until
from tests.mount.tools import Counted, counters

# The kernel trusts its caches for as long as the lease, and nothing here should depend on the time.
CLUSTER_SETTINGS = {"lease": "300s"}
FILES, MIB = 100, 1 << 20
PROBES = 2  # the getxattr requests that reading the counters costs


def fill(directory):
    for number in range(FILES):
        (directory / str(number)).write_bytes(b"x" * 4096)


def test_unchanged_files_are_served_by_the_kernel(pair):
    a, b = pair
    (a / "idle").mkdir()
    fill(a / "idle")
    paths = [b / "idle" / str(number) for number in range(FILES)]

    def look():
        assert all(len(path.read_bytes()) == path.stat().st_size == 4096 for path in paths)
        assert not (b / "idle/absent").exists()

    def is_free():
        with Counted(b / "idle") as spent:
            look()
        return not any(
            spent[key] for key in ("kernel_lookup", "kernel_getattr", "kernel_read", "data_requests")
        )

    wait_until(is_free, "a pass between two timeouts of the names")
    with Counted(b / "idle") as spent:
        (a / "busy").touch()  # changes elsewhere leave these alone
        look()
    assert spent["kernel_read"] == spent["data_requests"] == 0 and spent["metadata_requests"] < CLAIMS


def create(path, data=b""):
    descriptor = os.open(path.with_suffix(".new"), os.O_CREAT | os.O_WRONLY)
    os.write(descriptor, data)
    os.close(descriptor)


# What each call may cost: its kernel requests, and the round trips that it waits for with and without the
# directory's write token. The kernel asks for the directory's attributes again after each change in it.
CHANGES = {
    "create": (lambda path: create(path, b"x" * 4096), 6, 1, 2),
    "create empty": (create, 5, 1, 1),
    "mkdir": (lambda path: path.with_suffix(".new").mkdir(), 3, 0, 1),
    "rename": (lambda path: path.rename(path.with_suffix(".new")), 4, 0, 1),
    "setattr": (lambda path: path.chmod(0o600), 2, 0, 1),
    "unlink": (lambda path: path.unlink(), 4, 0, 1),
}
CLAIMS = 5  # round trips for the tokens, again if the machine stalls for long enough that they go back


def round_trips(spent):
    """Those to the metadata server. A close's data travels at the same time as its commit."""
    return spent["metadata_requests"] + spent["commit_waits"] + spent["token_requests"]


def kernel_requests(spent):
    return sum(count for name, count in spent.items() if name.startswith("kernel_")) - PROBES


@pytest.fixture(scope="module")
def dirsync_mount(shared_cluster):
    return shared_cluster.mount("dirsync")


@pytest.mark.parametrize("has_token", [True, False], ids=["token", "dirsync"])
@pytest.mark.parametrize("kind", CHANGES)
def test_what_a_change_costs(pair, dirsync_mount, kind, has_token):
    change, requests, with_token, without = CHANGES[kind]
    directory = (pair[0] if has_token else dirsync_mount / pair[0].name) / "own"
    directory.mkdir()
    fill(directory)
    with Counted(directory) as spent:
        for number in range(FILES):
            change(directory / str(number))
    assert kernel_requests(spent) <= requests * FILES + 20
    if has_token:
        assert round_trips(spent) <= with_token * FILES + CLAIMS
        assert spent["decided_changes"] >= FILES - CLAIMS
    else:
        assert without * FILES <= round_trips(spent) <= without * FILES + CLAIMS
        assert not spent["decided_changes"]


def test_a_file_with_its_times_and_mode_takes_one_round_trip_or_none(shared_cluster, pair):
    def unpack(directory):
        directory.mkdir()
        with Counted(directory) as spent:
            for number in range(FILES):
                with (directory / str(number)).open("wb", buffering=0) as file:
                    file.write(b"%d" % number)
                    os.utime(file.fileno(), (number, number))
                    os.fchmod(file.fileno(), 0o640)
        for number in range(FILES):
            path = pair[1] / directory.name / str(number)
            assert (path.read_bytes(), path.stat().st_mtime) == (b"%d" % number, number)
        return round_trips(spent)

    assert unpack(pair[0] / "waits") <= FILES + CLAIMS
    assert unpack(shared_cluster.mount("close_waits=false") / pair[0].name / "does not") <= CLAIMS


def test_a_directory_that_two_mounts_change_in_turn_gets_no_token(pair):
    with Counted(pair[0]) as first, Counted(pair[1]) as second:
        for number in range(FILES):
            os.mknod(pair[number % 2] / str(number))
    assert first["recalls"] + second["recalls"] <= CLAIMS
    assert round_trips(first) + round_trips(second) <= 3 * FILES + 4 * CLAIMS  # getattr, lookup, mknod


@pytest.mark.parametrize("walk", ["listings", "lookups"])
def test_a_walk_fetches_many_directories_to_a_round_trip(pair, walk):
    a, b = pair
    paths = [f"{outer}/{inner}/{name}" for outer in range(10) for inner in range(10) for name in "abc"]
    for path in paths:
        (a / path).parent.mkdir(parents=True, exist_ok=True)
        os.mknod(a / path)
    with Counted(b) as spent:
        if walk == "listings":
            assert sum(len(files) for _, _, files in os.walk(b)) == len(paths)
        else:
            assert all((b / path).exists() for path in paths)
    assert spent["metadata_requests"] <= 20


def test_lookups_all_over_a_tree_larger_than_the_cache_list_little_of_it(shared_cluster, pair):
    paths = [f"{folder}/{name}" for folder in range(40) for name in range(200)]
    with pfsfuse.connect(shared_cluster.config_path) as pfs:
        for path in paths:
            if path.endswith("/0"):
                pfs.mkdir(f"/{pair[0].name}/{path[:-2]}")
            pfs.create(f"/{pair[0].name}/{path}")
    with pfsfuse.connect(shared_cluster.config_path, cached_inodes=1000) as pfs:
        before = status_of(shared_cluster).counters["List"]
        for path in random.Random(0).sample(paths, 1000):
            pfs.stat(f"/{pair[0].name}/{path}")
        assert status_of(shared_cluster).counters["List"] - before <= 40


def test_a_listing_brings_attributes_and_read_tokens_and_files_share_requests(pair):
    a, b = pair
    fill(a)
    with Counted(b) as listing:
        assert [entry.stat().st_size for entry in os.scandir(b)] == [4096] * FILES
    with Counted(b) as reading:
        assert all((b / str(number)).read_bytes() for number in range(FILES))
    assert listing["metadata_requests"] <= 5
    assert reading["token_requests"] <= 1
    assert reading["fetched_bytes"] == FILES * 4096
    assert reading["data_requests"] <= FILES // 2


def test_one_revocation_takes_back_a_directory_and_leaves_the_others(pair):
    a, b = pair
    for folder in "doomed", "kept":
        (a / folder).mkdir()
        fill(a / folder)
        assert all(path.read_bytes() for path in (b / folder).iterdir())
    held = counters(b)["cached_inodes"]
    with Counted(b / "kept") as reader, Counted(a) as remover:
        for number in range(FILES):
            (a / "doomed" / str(number)).unlink()
    assert reader["revocations"] <= CLAIMS and round_trips(remover) <= 2 * CLAIMS
    wait_until(lambda: counters(b)["cached_inodes"] <= held - FILES, "the reader to forget the files")
    with Counted(b / "kept") as spent:
        assert all(path.read_bytes() for path in (b / "kept").iterdir())
    assert spent["data_requests"] == spent["metadata_requests"] == 0
    assert os.listdir(b / "doomed") == []


def test_streams_move_in_large_requests(pair):
    a, b = pair
    with Counted(a) as writing:
        (a / "f").write_bytes(bytes(32 * MIB))
    with Counted(b) as reading:
        assert len((b / "f").read_bytes()) == 32 * MIB
    assert writing["stored_bytes"] == reading["fetched_bytes"] == 32 * MIB
    assert writing["data_requests"] <= 3 * 32
    assert reading["data_requests"] <= 2 * 32
    assert (writing["token_requests"], reading["token_requests"]) == (0, 1)


def test_small_scattered_writes_fetch_nothing_and_share_requests(pair):
    a, b = pair
    (a / "f").write_bytes(bytes(16 * MIB))
    with Counted(b) as spent, (b / "f").open("r+b", buffering=0) as file:
        for block in range(256):
            os.pwrite(file.fileno(), b"x" * 4096, block * 37 % 256 * 65536 + 8192)
    assert (spent["fetched_bytes"], spent["stored_bytes"]) == (0, 256 * 4096)
    assert (spent["kernel_write"], spent["token_requests"]) == (256, 1)
    assert spent["kernel_getxattr"] <= PROBES + 1
    assert spent["data_requests"] <= 64


def test_cached_inodes_stay_near_their_limit(shared_cluster, pair):
    for number in range(3000):
        os.mknod(pair[0] / str(number))
    mount = shared_cluster.mount("cached_inodes=1024")
    assert all((mount / pair[0].name / str(number)).exists() for number in range(3000))
    assert counters(mount)["cached_inodes"] < 2048


def test_a_directory_larger_than_the_cache_still_knows_which_names_are_new(shared_cluster, pair):
    mount = shared_cluster.mount("cached_inodes=256")
    directory = mount / pair[0].name / "large"
    directory.mkdir()
    for number in range(1000):
        os.mknod(directory / str(number))
    assert counters(mount)["cached_inodes"] < 1000
    with Counted(mount) as spent:
        assert not any((directory / f"new{number}").exists() for number in range(FILES))
    assert spent["metadata_requests"] < FILES // 4
    assert all((directory / str(number)).exists() for number in range(1000))
    os.mknod(pair[1] / "large/from elsewhere")
    assert (directory / "from elsewhere").exists()
