"""The metadata server on a disk that fills."""

import contextlib
import errno
import os
import shutil
import subprocess

import pytest

from tests.harness import Cluster


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("full")
    disk = directory / "metadata"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "tmpfs", disk]).returncode:
        pytest.skip("mounting a tmpfs needs root")
    try:
        with Cluster(directory, servers=1) as cluster:
            yield cluster
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_disk_that_another_program_filled(shared_cluster, pair):
    here, there = pair
    filler = shared_cluster.directory / "metadata" / "filler"
    for number in range(100):
        (here / f"old-{number}").write_text("old")
    shared_cluster.down()  # so that the log has no spare room
    shared_cluster.up()
    with contextlib.suppress(OSError):
        filler.write_bytes(bytes(20 << 20))
    (here / "old-0").unlink()
    with pytest.raises(OSError) as caught:
        (here / "new").write_text("new")
    assert caught.value.errno == errno.ENOSPC
    with contextlib.suppress(OSError), filler.open("ab") as file:
        file.write(bytes(7 << 20))  # most of the reserve
    shared_cluster.restart("metadata")
    for number in range(1, 100):
        (here / f"old-{number}").unlink()
    filler.unlink()
    (here / "new").write_text("new")
    assert [(path.name, path.read_text()) for path in there.iterdir()] == [("new", "new")]


def test_a_disk_that_the_metadata_filled(pair):
    here, there = pair
    (here / "bulk").mkdir()
    with pytest.raises(OSError) as caught:
        for number in range(1000):
            (here / "bulk" / str(number)).touch()
            os.setxattr(here / "bulk" / str(number), "user.bulk", bytes(60_000))
    assert (caught.value.errno, number > 20) == (errno.ENOSPC, True)
    shutil.rmtree(here / "bulk")
    for number in range(50):
        (here / str(number)).write_text("fits again")
    assert [path.read_text() for path in there.iterdir()] == ["fits again"] * 50


def test_what_was_answered_commits_and_removing_works_while_a_program_takes_all_space(shared_cluster, pair):
    here, there = pair
    filler, made = shared_cluster.directory / "metadata" / "filler", []

    def take_all_space() -> None:
        with contextlib.suppress(OSError), filler.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(1 << 16))

    (here / "tree").mkdir()
    try:
        with pytest.raises(OSError) as caught:
            for number in range(5000):
                if number >= 200 and number % 10 == 0:
                    take_all_space()
                (here / "tree" / f"{number:0>200}").symlink_to("x" * 3000)
                made.append(f"{number:0>200}")
        assert (caught.value.errno, len(made) >= 200) == (errno.ENOSPC, True)
        assert sorted(os.listdir(there / "tree")) == made
        for number, name in enumerate(made):
            if number % 10 == 0:
                take_all_space()
            (here / "tree" / name).unlink()
        assert os.listdir(there / "tree") == []
    finally:
        filler.unlink()
