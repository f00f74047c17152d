"""Thirteen rows: streams, one file through two mounts, 4 KiB pages, and small files.

Data written through mount A is read through mount B, so no client cache holds it, and is checked.
Bulk writes include fsync. Small files are closed without fsync, as tar and git do.
"""

import argparse
import multiprocessing
import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from tests.bench.results import Rates, Table, timed
from tests.bench.systems import Bench

BESIDE_PEERS = True
MIB, PAGE = 1 << 20, 4096
FILES, RANDOM_OPS = 1000, 2000
FORK = multiprocessing.get_context("fork")
NOISE = random.Random(0).randbytes(MIB + 256 * PAGE)


def piece(index: int, size: int = MIB, start: int = 0) -> memoryview:
    """Bytes of a file's index-th MiB; neighbours differ, so misplaced data shows."""
    return memoryview(NOISE)[index % 251 * PAGE + start :][:size]


@contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    file = os.open(path, flags, 0o644)
    yield file
    if flags & (os.O_WRONLY | os.O_RDWR):
        os.fsync(file)
    os.close(file)


def write_pieces(path: Path, indexes: range) -> None:
    with opened(path, os.O_WRONLY | os.O_CREAT) as file:
        for i in indexes:
            assert os.pwrite(file, piece(i), i * MIB) == MIB


def read_pieces(path: Path, count: int) -> None:
    buffer = bytearray(MIB)
    with opened(path, os.O_RDONLY) as file:
        for i in range(count):
            assert os.readv(file, [buffer]) == MIB and buffer == piece(i), f"wrong data in MiB {i}"


def stream(a: Path, b: Path, rates: Rates, mib: int) -> None:
    with timed(rates, "stream write MiB/s", mib):
        write_pieces(a / "big", range(mib))
    with timed(rates, "stream read MiB/s", mib):
        read_pieces(b / "big", mib)
    with timed(rates, "stream reread MiB/s", mib):
        read_pieces(b / "big", mib)


def shared(a: Path, b: Path, rates: Rates, mib: int) -> None:
    (a / "big").touch()
    halves = [(a / "big", range(mib // 2)), (b / "big", range(mib // 2, mib))]
    writers = [FORK.Process(target=write_pieces, args=half) for half in halves]
    with timed(rates, "two mounts, one file MiB/s", mib):
        for writer in writers:
            writer.start()
        for writer in writers:
            writer.join()
    assert not any(writer.exitcode for writer in writers)
    time.sleep(1.1)  # peers cache the size for a second
    read_pieces(a / "big", mib)


def pages(a: Path, b: Path, rates: Rates, mib: int) -> None:
    mib = min(mib, 128)
    write_pieces(a / "big", range(mib))
    spots = [divmod(page * PAGE, MIB) for page in random.Random(1).sample(range(mib * 256), RANDOM_OPS)]
    with timed(rates, "4K random read op/s", RANDOM_OPS), opened(b / "big", os.O_RDONLY) as file:
        for i, start in spots:
            assert os.pread(file, PAGE, i * MIB + start) == piece(i, PAGE, start)
    with timed(rates, "4K random write op/s", RANDOM_OPS), opened(a / "big", os.O_WRONLY) as file:
        for i, start in spots:
            os.pwrite(file, piece(i + 1, PAGE, start), i * MIB + start)
    with timed(rates, "4K sequential write op/s", 8192), opened(a / "log", os.O_WRONLY | os.O_CREAT) as file:
        for i in range(8192):
            os.write(file, piece(i, PAGE))


def files(a: Path, b: Path, rates: Rates, mib: int) -> None:
    names = [f"d{i % 20}/file{i}" for i in range(FILES)]
    with timed(rates, "create 4K files/s", FILES):
        for i in range(20):
            (a / f"d{i}").mkdir()
        for i, name in enumerate(names):
            (a / name).write_bytes(piece(i, PAGE))
    with timed(rates, "list and stat files/s", FILES):
        sizes = [entry.stat().st_size for folder in os.scandir(b) for entry in os.scandir(folder)]
    assert sizes == [PAGE] * FILES
    for label in ("read 4K files/s", "reread 4K files/s"):
        with timed(rates, label, FILES):
            for i, name in enumerate(names):
                assert (b / name).read_bytes() == piece(i, PAGE)
    paths = [str(b / name) for name in names]
    with timed(rates, "stat again files/s", FILES):
        for path in paths:
            os.stat(path)
    with timed(rates, "delete files/s", FILES):
        for name in names:
            (a / name).unlink()


WORKLOADS: dict[str, Callable[[Path, Path, Rates, int], None]] = {
    workload.__name__: workload for workload in (stream, shared, pages, files)
}


def size_mib(text: str) -> int:
    if int(text) * MIB < RANDOM_OPS * PAGE:
        raise argparse.ArgumentTypeError(f"too small for {RANDOM_OPS} distinct pages")
    return int(text)


def workload_names(text: str) -> list[str]:
    if not set(text.split(",")) <= set(WORKLOADS):
        raise argparse.ArgumentTypeError(f"choose from {','.join(WORKLOADS)}")
    return text.split(",")


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--mib", type=size_mib, default=512, help="size of the streamed file (%(default)s)")
    group.add_argument("--only", type=workload_names, default=",".join(WORKLOADS), help="(%(default)s)")


def run(bench: Bench) -> Table:
    workloads = [partial(WORKLOADS[name], mib=bench.options.mib) for name in bench.options.only]
    return bench.compare(workloads, mean_without=("stat again files/s",))  # the peers do not cache it
