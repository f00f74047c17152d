"""Random calls on descriptors and mappings that stay open on two mounts, compared with a local file."""

import os
import random
from functools import partial

import pytest

from pfsfuse.system.syscalls import copy_file_range
from tests.mount.memory import RWF_APPEND, Mapping, in_child, write_with

MAX_SIZE = 400_000
STEPS = int(os.environ.get("RANDOM_IO_STEPS", "300"))


class Side:
    """The file as one mount, or the local disk, has it open. Each call returns what a program can observe."""

    def __init__(self, directory, name):
        self.both = os.open(directory / "f", os.O_RDWR | os.O_CREAT)
        self.reading = os.open(directory / "f", os.O_RDONLY)
        self.writing = os.open(directory / "f", os.O_WRONLY)
        self.appending = os.open(directory / "f", os.O_WRONLY | os.O_APPEND)
        self.other = os.open(directory / name, os.O_RDWR | os.O_CREAT)
        self.view = Mapping(self.both, 2 * MAX_SIZE)

    def read(self, offset, data):
        return os.pread(self.reading, len(data), offset)

    def size(self, offset, data):
        return os.fstat(self.reading).st_size

    def write(self, offset, data):
        return os.pwrite(self.writing, data, offset)

    def write_cached(self, offset, data):
        return os.pwrite(self.both, data, offset)

    def append(self, offset, data):
        return os.write(self.appending, data)

    def append_per_call(self, offset, data):
        return write_with(RWF_APPEND, self.both if offset % 2 else self.writing, data, 0)

    def truncate(self, offset, data):
        return os.ftruncate(self.both, offset)

    def load(self, offset, data):
        return self.view.load(offset, len(data))

    def store(self, offset, data):
        return self.view.store(offset, data)

    def sync(self, offset, data):
        return self.view.sync()

    def sendfile(self, offset, data):
        os.lseek(self.other, 0, os.SEEK_SET)
        return os.pread(self.other, os.sendfile(self.other, self.reading, offset, len(data)), 0)

    def copy_out(self, offset, data):
        return os.pread(self.other, copy_file_range(self.reading, self.other, len(data), offset, 0), 0)

    def copy_in(self, offset, data):
        os.pwrite(self.other, data, 0)
        return copy_file_range(self.other, self.both, len(data), 0, offset)


CALLS = [name for name in vars(Side) if not name.startswith("_")] + ["load", "store"] * 2


def run(seed, pair, local):
    chance, model, history = random.Random(seed), Side(local, "other"), []
    sides = [Side(mount, f"other-{index}") for index, mount in enumerate(pair)]
    for _ in range(STEPS):
        side, call, size = chance.randrange(2), chance.choice(CALLS), model.size(0, b"")
        length = chance.choice([1, 100, 4096, chance.randrange(1, 70_000)])
        offset = chance.choice([chance.randrange(MAX_SIZE), chance.randrange(size + 1), max(0, size - 50)])
        offset -= offset % chance.choice([1, 4096])
        if size > MAX_SIZE:
            call, offset = "truncate", offset % MAX_SIZE
        if call in ("load", "store"):
            offset = min(offset, max(0, size - 1))
            length = min(length, size - offset)
        data = chance.randbytes(length)
        history.append((side, call, offset, length, size))
        is_same = getattr(sides[side], call)(offset, data) == getattr(model, call)(offset, data)
        assert is_same, f"(mount, call, offset, length, size before): {history[-12:]}"


@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_IO_SEEDS", "3"))))
def test_two_mounts_behave_as_one_local_file(pair, tmp_path, seed):
    assert in_child(partial(run, seed, pair, tmp_path)) is None
    assert all((mount / "f").read_bytes() == (tmp_path / "f").read_bytes() for mount in pair)
