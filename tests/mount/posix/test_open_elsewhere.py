"""A file that one mount changes while it is open on another: its size, appends, and running programs."""

import errno
import mmap
import os
import re
import shutil
import signal
import subprocess
from functools import partial

import pytest

import pfsfuse
from pfsfuse.mount.handlers.open_file import LOOKS_PER_SIZE
from pfsfuse.system.syscalls import copy_file_range
from tests.harness import wait_until
from tests.mount.memory import RWF_APPEND, RWF_NOAPPEND, Mapping, in_child, together, write_with
from tests.mount.tools import Counted


def by_sendfile(source, directory):
    with (directory / "out").open("w+b", 0) as out:
        while os.sendfile(out.fileno(), source, out.tell(), 1 << 20):
            pass
        return os.pread(out.fileno(), 1 << 20, 0)


def by_copy_file_range(source, directory):
    with (directory / "out").open("w+b", 0) as out:
        at = 0
        while count := copy_file_range(source, out.fileno(), 1 << 20, at, at):
            at += count
        return os.pread(out.fileno(), 1 << 20, 0)


def by_splice(source, directory):
    reading, writing = os.pipe()
    with open(reading, "rb", 0) as pipe, open(writing, "wb"):
        data = b""
        while count := os.splice(source, writing, 1 << 16, len(data)):
            data += pipe.read(count)
        return data


@pytest.mark.parametrize("writer_first", [False, True])
@pytest.mark.parametrize("content", [by_sendfile, by_splice, by_copy_file_range])
def test_every_way_of_reading_sees_each_new_size(pair, content, writer_first):
    (pair[0] / "f").write_bytes(b"a" * 100)
    with (pair[0] / "f").open("r+b", 0) as writer:
        if writer_first:
            writer.write(b"a")
        with (pair[1] / "f").open("rb", 0) as reader:
            changes = (
                partial(os.pwrite, writer.fileno(), b"b" * 5000, 100),
                partial(os.pwrite, writer.fileno(), b"c", 5100),
                partial(writer.truncate, 200_000),
                partial(writer.truncate, 4097),
                partial(os.posix_fallocate, writer.fileno(), 0, 70_000),
                partial(writer.truncate, 0),
                partial(os.pwrite, writer.fileno(), b"d", 4096),
            )
            for change in changes:
                change()
                assert content(reader.fileno(), pair[1]) == os.pread(writer.fileno(), 1 << 20, 0), change


def test_a_mapping_reaches_what_another_mount_appended_and_not_what_it_cut(pair):
    (pair[0] / "f").write_bytes(b"a" * 4096)

    def load(size_afterwards):
        view = Mapping(os.open(pair[1] / "f", os.O_RDONLY), 1 << 20, mmap.PROT_READ)
        assert view.load(0, 1) == b"a"
        with (pair[0] / "f").open("ab", 0) as file:
            file.write(b"b" * 4096)
            assert view.load(4096, 2) == b"bb"
            file.truncate(size_afterwards)
        return view.load(4096, 2)

    assert in_child(partial(load, 4096)) == signal.SIGBUS
    assert in_child(partial(load, 4097)) == b"b\0"


def test_a_store_into_the_part_that_another_mount_added_is_kept(pair):
    (pair[0] / "f").write_bytes(b"a" * 100)

    def store():
        view = Mapping(os.open(pair[1] / "f", os.O_RDWR), 4096)
        os.truncate(pair[0] / "f", 4096)
        view.store(2000, b"data")
        view.sync()

    assert in_child(store) is None
    assert [(mount / "f").read_bytes()[2000:2004] for mount in pair] == [b"data"] * 2


def test_growth_through_the_python_api_reaches_a_mount(shared_cluster, pair):
    (pair[1] / "f").write_bytes(b"old")
    with (pair[1] / "f").open("rb") as reader, pfsfuse.connect(shared_cluster.config.path) as client:
        client.write(client.open(f"/{pair[1].name}/f", "r+"), b" and new", 3)
        assert by_splice(reader.fileno(), None) == b"old and new"


def test_growth_is_announced_only_while_the_file_is_open_elsewhere(pair):
    def requests_for_ten_appends():
        with Counted(pair[0]) as spent:
            for _ in range(10):
                writer.write(b"x")
        return spent["metadata_requests"]

    with (pair[0] / "f").open("ab", 0) as writer:
        assert requests_for_ten_appends() == 0
        with (pair[1] / "f").open("rb"):
            assert requests_for_ten_appends() >= 10
        wait_until(lambda: requests_for_ten_appends() == 0, "appends to ask no server again")


def test_mounts_that_fill_their_own_parts_of_a_file_do_not_wait_for_each_other(pair):
    def requests_for_a_round():
        with Counted(pair[0]) as first, Counted(pair[1]) as second:
            for file in lower, upper, lower, upper:
                file.write(b"x" * 4096)
        return first["metadata_requests"] + second["metadata_requests"]

    with (pair[0] / "f").open("wb", 0) as lower, (pair[1] / "f").open("wb", 0) as upper:
        upper.seek(1 << 30)
        assert sum(requests_for_a_round() for _ in range(50)) < 20
        write_with(RWF_APPEND, lower.fileno(), b"end")
    with (pair[1] / "f").open("rb") as file:
        assert os.pread(file.fileno(), 10, (1 << 30) + 100 * 4096 - 1) == b"xend"


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR])
def test_appends_asked_for_per_call_are_atomic(pair, access):
    def append(side):
        log = os.open(pair[side] / "log", access)
        for turn in range(100):
            assert write_with(RWF_APPEND, log, b"%d %05d\n" % (side, turn), 0) == 8

    (pair[0] / "log").touch()
    together(partial(append, 0), partial(append, 1))
    expected = [b"%d %05d" % (side, turn) for side in (0, 1) for turn in range(100)]
    assert sorted((pair[0] / "log").read_bytes().splitlines()) == expected


def test_an_append_per_call_follows_a_truncation_elsewhere(pair):
    (pair[0] / "log").write_bytes(b"a long first line")
    with (pair[1] / "log").open("r+b", 0) as log:
        os.truncate(pair[0] / "log", 1)
        write_with(RWF_APPEND, log.fileno(), b"b", 0)
        assert [(mount / "log").read_bytes() for mount in pair] == [b"ab"] * 2


def test_appends_stay_at_the_end_while_the_file_is_emptied_again_and_again(shared_cluster, pair):
    def append(side):
        with (pair[side] / "log").open("ab", 0) as log:
            for turn in range(150):
                log.write(b"<%s>" % (b"x" * (turn % 7)))

    def empty():
        with pfsfuse.connect(shared_cluster.config.path) as client:  # a kernel's read may be padded
            reader = client.open(f"/{pair[0].name}/log")
            for _ in range(30):
                assert re.fullmatch(rb"(<x*>)*", client.read(reader, 8192, 0).data)
                os.close(os.open(pair[0] / "log", os.O_WRONLY | os.O_TRUNC))

    (pair[0] / "log").touch()
    together(partial(append, 0), partial(append, 1), empty)
    assert re.fullmatch(rb"(<x*>)*", (pair[1] / "log").read_bytes())


def test_a_write_in_place_through_an_appending_descriptor(pair):
    with (pair[0] / "f").open("ab", 0) as first, (pair[1] / "f").open("ab", 0) as second:
        first.write(b"head.tail")
        try:
            write_with(RWF_NOAPPEND, first.fileno(), b"HEAD", 0)
            write_with(RWF_NOAPPEND, second.fileno(), b"TAIL", 5)
            expected = b"HEAD.TAIL!"
        except OSError as error:
            assert error.errno == errno.EOPNOTSUPP  # the kernel's own answer before Linux 6.9
            expected = b"head.tail!"
        second.write(b"!")
    assert (pair[1] / "f").read_bytes() == expected


@pytest.mark.parametrize("was_being_written", [False, True])
def test_a_running_program_cannot_be_overwritten_until_it_ends(pair, was_being_written):
    shutil.copy("/bin/bash", pair[0] / "program")
    with (pair[0] / "program").open("r+b", 0) as early:
        if was_being_written:
            early.write(b"\x7f")
        command = [pair[1] / "program", "-c", "echo up; read x; echo $((6 * 7))"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
            assert program.stdout.readline() == b"up\n"
            overwrite = partial(shutil.copyfile, "/bin/true", pair[0] / "program")
            for change in overwrite, partial(early.write, b"x"), partial(early.truncate, 1):
                with pytest.raises(OSError, match="Text file busy"):
                    change()
            assert program.communicate(b"\n")[0] == b"42\n"
    overwrite()
    subprocess.run([pair[1] / "program"], check=True)


def test_a_writer_goes_on_while_another_mount_keeps_emptying_the_file(pair):
    """Every so many writes the kernel is given the file's size, which is 0 here."""
    (pair[0] / "log").touch()
    with open(os.open(pair[0] / "log", os.O_WRONLY), "wb", 0) as log:
        for offset in range(10, 10 * (LOOKS_PER_SIZE + 4), 10):
            os.truncate(pair[1] / "log", 0)
            assert os.pwrite(log.fileno(), b"line", offset) == 4
    assert (pair[1] / "log").read_bytes() == bytes(offset) + b"line"
