"""The events that system calls on a mount give."""

import contextlib
import ctypes
import mmap
import os
import subprocess
from itertools import starmap

import pytest

import pfsfuse
from pfsfuse.protocol import acl
from pfsfuse.protocol.messages.metadata import RENAME_EXCHANGE, RENAME_WHITEOUT
from tests.harness import Cluster

AT_FDCWD = -100
libc = ctypes.CDLL(None, use_errno=True)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("events"), 1) as cluster:
        yield cluster


@pytest.fixture
def watched(shared_cluster, request, tmp_path):
    """A directory in a mount with the test's options, and a function that gives its new events."""
    mount = shared_cluster.mount(request.param.format(tmp_path))
    directory = mount / tmp_path.name
    directory.mkdir()
    with pfsfuse.connect(shared_cluster.config_path) as client:
        watch = client.watch(f"/{directory.name}", timeout=30)

        def news():
            (directory / "end").mkdir()
            (directory / "end").rmdir()
            events = []
            while events[-1:] != ["delete end"]:
                event = next(watch)
                assert event.client.endswith(f"mount {mount}")
                events.append(" ".join(filter(None, [event.event, event.old_path, event.path])))
            return events[:-2]

        yield directory, news
    shared_cluster.check_logs()


@pytest.mark.parametrize("watched", ["", "dirsync"], indirect=True)
def test_each_call_gives_its_events(watched):
    here, news = watched
    (here / "d").mkdir()
    (here / "d/f").write_text("data")
    (here / "empty").touch()
    (here / "s").symlink_to("d")
    assert news() == ["create d", "create d/f", "write d/f", "create empty", "create s"]

    (here / "d/f").read_text()
    os.listdir(here / "d")
    (here / "d/f").open("r+").close()
    assert news() == []

    with (here / "d/f").open("r+b", buffering=0) as file:
        file.write(b"1")
        file.write(b"2")
        assert news() == []
        os.fsync(file.fileno())
        assert news() == ["write d/f"]
    assert news() == []

    with (here / "d/f").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0] = 0
    assert "write d/f" in news()

    (here / "big").write_bytes(bytes(1 << 18))
    with (here / "big").open("rb") as source, (here / "copy").open("wb") as target:
        count = ctypes.c_size_t(1 << 18)
        assert libc.copy_file_range(source.fileno(), None, target.fileno(), None, count, 0) == count.value
    assert news() == ["create big", "write big", "create copy", "write copy"]

    os.link(here / "d/f", here / "twin")
    assert news() == ["create twin"]
    with (here / "twin").open("a") as file:
        file.write("more")
    assert sorted(news()) == ["write d/f", "write twin"]
    (here / "twin").unlink()
    (here / "d/f").chmod(0o600)
    os.setxattr(here / "d", "user.a", b"b")
    os.truncate(here / "d/f", 1)
    assert news() == ["delete twin", "attrib d/f", "attrib d", "attrib d/f"]

    with (here / "d/f").open("a") as file:  # the event has the name that the file has at the close
        file.write("more")
        (here / "d").rename(here / "e")
    with (here / "gone").open("w") as file:
        file.write("never seen")
        (here / "gone").unlink()
    assert news() == ["rename d e", "write e/f", "create gone", "delete gone"]

    (here / "e").rename(outside := here.with_name(f"{here.name}-outside"))
    (outside / "unseen").touch()
    outside.rename(here / "back")
    (here / "back/unseen").rename(here / "empty")
    assert news() == ["delete e", "create back", "rename back/unseen empty"]

    assert libc.renameat2(AT_FDCWD, bytes(here / "s"), AT_FDCWD, bytes(here / "back"), RENAME_EXCHANGE) == 0
    assert libc.renameat2(AT_FDCWD, bytes(here / "s/f"), AT_FDCWD, bytes(here / "g"), RENAME_WHITEOUT) == 0
    assert news() == ["rename s back", "create s", "rename s/f g", "create s/f"]

    for name, finish in ("buffered", lambda descriptor: None), ("synced", os.fsync):
        with open(os.open(here, os.O_TMPFILE | os.O_WRONLY), "wb", buffering=0) as file:
            file.write(b"data")
            finish(file.fileno())
            os.link(f"/proc/self/fd/{file.fileno()}", here / name, src_dir_fd=file.fileno())
        assert news() == [f"create {name}", f"write {name}"]


@pytest.mark.parametrize(
    "watched", ["close_waits=false", "consistency=open-close,cache_dir={}"], indirect=True
)
def test_a_close_is_one_write_in_the_other_modes(watched):
    here, news = watched
    for size, first in (10, ["create f"]), (3 << 20, []):
        with (here / "f").open("ab") as file:
            file.write(bytes(size))
        descriptor = os.open(here, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)
        assert news() == [*first, "write f"]


def test_a_full_metadata_disk_allows_removal_although_its_events_are_large(tmp_path):
    """Each event carries the 60 KB of ACLs above it, so together they are far over the reserve."""
    users = [(acl.USER, 5, uid) for uid in range(500)]
    entries = [(acl.OWNER, 7, 0), *users, (acl.OWNING_GROUP, 5, 0), (acl.MASK, 5, 0), (acl.OTHER, 5, 0)]
    (disk := tmp_path / "metadata").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", disk]).returncode:
        pytest.skip("mounting a tmpfs needs root")
    try:
        with Cluster(tmp_path, 1) as cluster, pfsfuse.connect(cluster.config_path, dirsync=True) as client:
            path, names = "", [str(number) for number in range(400)]
            with pfsfuse.connect(cluster.config_path) as quick:
                directories = [path := f"{path}/d" for _ in range(15)]
                for directory in directories:
                    quick.mkdir(directory)
                for name in names:
                    quick.create(f"{path}/{name}")
                for directory in directories:
                    quick.setxattr(
                        directory, acl.ACCESS, acl.HEADER + b"".join(starmap(acl.ENTRY.pack, entries))
                    )
            watch = client.watch(path, timeout=0)
            with contextlib.suppress(OSError):
                (disk / "filler").write_bytes(bytes(40 << 20))
            seen = []
            for number, name in enumerate(names, start=1):
                client.delete(f"{path}/{name}")
                if number % 4 == 0:
                    seen += [event.path for event in watch]
            assert seen == names
            (disk / "filler").unlink()
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
