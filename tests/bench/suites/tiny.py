"""200,000 files of a few bytes: their space on the file servers, fsck, rm -r and the mount's memory.

Measured once, through one mount. Space is what the servers' directories take on the disk, journals included.
"""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from tests.bench.processes import disk_mb, peak_memory_mib
from tests.bench.results import Rates, Table
from tests.bench.source_tree import PROGRAM_TIMEOUT_S, shell
from tests.bench.systems import Bench
from tests.harness import pfs

PER_DIRECTORY = 1000
STEADY_S, MAX_WAIT_S = 10.0, 120.0


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--tiny-files", type=int, default=200_000, help="how many (%(default)s)")


@contextlib.contextmanager
def seconds(figures: Rates, row: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    figures[row] = time.perf_counter() - start
    print(f"{row}: {figures[row]:.1f}", file=sys.stderr)


def fill(tree: Path, count: int) -> None:
    for number in range(count):
        folder = tree / f"d{number // PER_DIRECTORY}"
        if number % PER_DIRECTORY == 0:
            folder.mkdir(parents=True)
        (folder / f"file{number}").write_bytes(b"%d\n" % number)


def lowest_space(directories: list[Path]) -> tuple[float, float]:
    """Servers free space in the background. Returns where it stops falling, and after how many seconds."""
    start = fell_at = time.monotonic()
    space = disk_mb(directories)
    while time.monotonic() < min(fell_at + STEADY_S, start + MAX_WAIT_S):
        time.sleep(1)
        before, space = space, disk_mb(directories)
        if space < before:
            fell_at = time.monotonic()
    return space, fell_at - start


def run(bench: Bench) -> Table:
    count, figures = bench.options.tiny_files, {}
    with bench.cluster() as cluster:
        mount, stores = cluster.mount(), [server.directory for server in cluster.config.file_servers]
        figures["file servers, empty, MB"] = disk_mb(stores)
        with seconds(figures, "create, s"):
            fill(mount / "tree", count)
        with seconds(figures, "pfs fsck, s"):
            pfs("fsck", cluster.config_path, timeout_s=PROGRAM_TIMEOUT_S)
        figures["file servers, with the files, MB"] = disk_mb(stores)
        figures["metadata server, with the files, MB"] = disk_mb(
            [cluster.config.metadata_servers[0].directory]
        )
        with seconds(figures, "rm -r, s"):
            shell("rm -r tree", mount.path)
        assert os.listdir(mount) == []
        after_mb, after_s = lowest_space(stores)
        figures["file servers, after removal, MB"] = after_mb
        figures["of that, backups of the metadata, MB"] = disk_mb([store / "backups" for store in stores])
        figures["until the space is back, s"] = after_s
        figures["the mount's peak memory, MiB"] = peak_memory_mib(mount.pid)
    table = Table(f"{count:,} files", ())
    table.add(table.subject, figures)
    return table
