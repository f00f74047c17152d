"""Streaming through the blocking Python API, beside a mount of the same cluster.

What one client wrote, with fsync, another reads and checks.
"""

import argparse
import os
from pathlib import Path

import pfsfuse
from tests.bench.results import Rates, Table, timed
from tests.bench.suites.workloads import MIB, piece, read_pieces, write_pieces
from tests.bench.systems import Bench

WRITE, READ = "stream write MiB/s", "stream read MiB/s"


def through_mounts(a: Path, b: Path, mib: int, rows: tuple[str, str] = (WRITE, READ)) -> Rates:
    rates: Rates = {}
    os.sync()
    with timed(rates, rows[0], mib):
        write_pieces(a / "big", range(mib))
    with timed(rates, rows[1], mib):
        read_pieces(b / "big", mib)
    (a / "big").unlink()
    return rates


def through_clients(a: pfsfuse.Client, b: pfsfuse.Client, mib: int) -> Rates:
    rates: Rates = {}
    os.sync()
    with timed(rates, WRITE, mib):
        a.create("/big")
        fd = a.open("/big", "r+")
        for i in range(mib):
            a.write(fd, piece(i))
        a.fsync(fd)
        a.close(fd)
    with timed(rates, READ, mib):
        fd = b.open("/big")
        for i in range(mib):
            # Comparing bytes with a view by == would go byte by byte.
            assert b.read(fd, MIB).data.startswith(piece(i)), f"wrong data in MiB {i}"
        b.close(fd)
    a.delete("/big")
    return rates


def add_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--api-mib", type=int, default=512, help="size of the streamed file (%(default)s)")


def run(bench: Bench) -> Table:
    table, mib = Table("api", ("mount",)), bench.options.api_mib
    with (
        bench.cluster() as cluster,
        pfsfuse.connect(cluster.config_path) as a,
        pfsfuse.connect(cluster.config_path) as b,
    ):
        mounts = cluster.mount().path, cluster.mount().path
        for _ in range(bench.options.runs):
            table.add("mount", through_mounts(*mounts, mib))
            table.add("api", through_clients(a, b, mib))
    return table
