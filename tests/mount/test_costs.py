"""What the main operations cost in kernel requests and round trips, so that no gain slips away."""

import os
import shutil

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

    wait_until(lambda: _is_free(b, look), "the writer's last close to arrive")
    (a / "busy").touch()  # changes elsewhere leave these alone
    b.stat()
    with Counted(b / "idle") as spent:
        look()
    assert [spent[f"kernel_{kind}"] for kind in ("lookup", "getattr", "read")] == [0, 0, 0]
    assert spent["data_requests"] == 0


def _is_free(mount, work):
    with Counted(mount) as spent:
        work()
    return not spent["kernel_getattr"]


def test_creating_a_small_file_takes_three_round_trips(pair):
    with Counted(pair[0]) as spent:
        fill(pair[0])
    assert spent["metadata_requests"] <= 2 * FILES + 5
    assert (spent["data_requests"], spent["token_requests"], spent["kernel_getxattr"]) == (FILES, 0, PROBES)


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


def test_emptying_a_directory_does_not_ask_its_readers_for_every_file(pair):
    a, b = pair
    fill(a)
    assert len(os.listdir(b)) == FILES
    held = counters(b)["cached_inodes"]
    with Counted(b) as spent:
        for number in range(FILES):
            (a / str(number)).unlink()
            if number == 10:
                wait_until(lambda: counters(b)["cached_inodes"] < held - FILES // 2, "the reader to let go")
    assert spent["revocations"] < FILES * 3 // 4
    assert os.listdir(b) == []


def test_removing_a_tree_makes_its_readers_let_go_of_it_and_of_nothing_else(pair):
    a, b = pair
    folders = [f"tree/{number}" for number in range(FILES // 2)]
    for folder in (*folders, "kept"):
        (a / folder).mkdir(parents=True)
        (a / folder / "file").write_text("x")
    assert all((b / folder / "file").read_text() for folder in (*folders, "kept"))
    held = counters(b)["cached_inodes"]
    for folder in folders[:3]:
        shutil.rmtree(a / folder)
    wait_until(lambda: counters(b)["cached_inodes"] <= held - len(folders), "the reader to let go")
    with Counted(b) as spent:
        assert (b / "kept/file").read_text() == "x"
    assert spent["data_requests"] == 0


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
